"""A web server and S3 on this machine, whose replies can be made to fail, stall or end early."""

import contextlib
import threading
import time

import fsspec
import pytest
from werkzeug.exceptions import NotFound
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.utils import send_from_directory

SECRET = "dummy-secret-0123"
STALL_SECONDS = 0.3


class Gateway:
    """Passes requests on, unless `fault` gives "stall", "cut", or a status and an error code for them."""

    def __init__(self, application):
        self.application, self.fault = application, lambda request: None

    def __call__(self, request, respond):
        fault = self.fault(request)
        if fault == "stall":
            time.sleep(STALL_SECONDS)
        if fault == "cut":
            body = b"".join(self.application(request, respond))
            return [body[: len(body) // 2]]
        if not isinstance(fault, tuple):
            return self.application(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(fault[0], [("Content-Type", "application/xml")])
        if request["REQUEST_METHOD"] == "HEAD":
            return []
        return [f"<Error><Code>{fault[1]}</Code><Message>{fault[1]} for {SECRET}</Message></Error>".encode()]


class Quiet(WSGIRequestHandler):
    def log(self, *arguments):
        pass


@contextlib.contextmanager
def serving(application):
    gateway = Gateway(application)
    server = make_server("127.0.0.1", 0, gateway, threaded=True, request_handler=Quiet)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    gateway.url = f"http://127.0.0.1:{server.port}"
    yield gateway
    server.shutdown()


@pytest.fixture
def web(tmp_path):
    """Serves `tmp_path`, with ranges and without listings, like a bucket behind a CDN."""

    def files(request, respond):
        try:
            reply = send_from_directory(
                tmp_path, request["PATH_INFO"].encode("latin-1").decode()[1:], request
            )
        except NotFound:
            reply = gateway.missing
        return reply(request, respond)

    with serving(files) as gateway:
        gateway.missing = NotFound()
        yield gateway


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    import s3fs
    from moto.server import create_backend_app

    nothing = str(tmp_path_factory.mktemp("aws") / "none")
    with (
        serving(create_backend_app("s3")) as gateway,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in {
            "AWS_ENDPOINT_URL": gateway.url,
            "AWS_ENDPOINT_URL_S3": gateway.url,
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": nothing,
            "AWS_SHARED_CREDENTIALS_FILE": nothing,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield gateway
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def s3(gateway):
    """A client apart from the one that the runs use."""
    gateway.fault = lambda request: None
    return fsspec.filesystem("s3", use_listings_cache=False)
