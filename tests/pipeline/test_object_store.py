"""S3, as a moto server on this machine gives it."""

import io
import itertools
import json
import subprocess
import sys
import traceback
import uuid
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from pipeline.commands.cli import main
from pipeline.errors import InputError, OutputClaimedError
from pipeline.job.settings import make_job
from pipeline.resume import claims, publishing
from pipeline.resume.workspace import Workspace
from pipeline.run import output_state
from pipeline.storage import parse
from pipeline.storage.credentials import redact
from tests.pipeline.shards import JOB, NOISY, SHARDS, denoise, expected, fail_after, read, writes
from tests.storage.servers import SECRET

pytestmark = pytest.mark.usefixtures("small_shards")


@pytest.fixture
def bucket(s3, small_shards):
    s3.mkdir(name := uuid.uuid4().hex)
    s3.put_file("in.tif", f"{name}/in.tif", ACL="public-read")
    return f"s3://{name}"


def fetch(s3, url):
    return tifffile.imread(io.BytesIO(s3.cat_file(url))) if url.endswith(".tif") else read(url)


def names(s3, bucket):
    return sorted(name.rpartition("/")[2] for name in s3.ls(bucket))


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif"])
def test_a_run_from_store_to_store_resumes(s3, bucket, name, monkeypatch):
    output, input = f"{bucket}/{name}", f"{bucket}/in.tif"
    fail_after(7, output, input)
    assert not s3.exists(output)
    second = writes(monkeypatch)
    denoise(output, input)
    assert len(second) == SHARDS - 7
    assert np.array_equal(fetch(s3, output), expected())
    assert names(s3, bucket) == ["in.tif", name]
    job = make_job(output=output, **JOB)
    assert output_state(input, job) == "current"
    tifffile.imwrite("in.tif", NOISY + 1)
    s3.put_file("in.tif", input)
    assert output_state(input, job) == "stale"


def test_transient_errors_are_retried(s3, bucket, gateway):
    zarr.create_array(f"{bucket}/in.zarr", data=NOISY[:100, :100], chunks=(50, 50))
    faults, count, failed = (
        [("500 Error", "InternalError"), ("503 Busy", "SlowDown")],
        itertools.count(),
        set(),
    )

    def once_for_each_kind(request):
        kind = (
            request["REQUEST_METHOD"],
            "/c/" in request["PATH_INFO"],
            "list-type" in request["QUERY_STRING"],
        )
        if kind not in failed:
            failed.add(kind)
            return faults[next(count) % 2]

    gateway.fault = once_for_each_kind
    output = denoise(None, f"{bucket}/in.zarr")["output"]
    assert {method for method, *_ in failed} == {"GET", "HEAD", "PUT", "DELETE"}
    assert output == f"{bucket}/in.denoised.zarr"
    assert np.array_equal(read(output), expected(NOISY[:100, :100]))


def test_a_failed_read_is_never_taken_for_a_blank_chunk(s3, bucket, gateway, capsys):
    zarr.create_array(f"{bucket}/in.zarr", data=NOISY, chunks=(125, 300))
    command = f"denoise {bucket}/in.zarr -o out.zarr --preset fast --noise noise.json".split()
    main(["info", "in.tif", "--sigma", "10", "--json"])
    Path("noise.json").write_text(capsys.readouterr().out)
    gateway.fault = lambda request: request["PATH_INFO"].endswith("c/1/0") and ("403 No", "AccessDenied")
    assert main(command) == 1
    assert SECRET not in capsys.readouterr().err
    gateway.fault = lambda request: None
    assert main(command) == 0
    assert np.array_equal(read("out.zarr"), expected())


def test_a_copy_into_place_that_is_cut_short_looks_unfinished_and_is_completed(s3, bucket, monkeypatch):
    def cut_short(copy, keys):
        copy(next(keys))
        raise OSError("The network is down")

    output = f"{bucket}/out.zarr"
    tifffile.imwrite("in.tif", NOISY[:100, :100])
    denoise(output, sigma=3)
    with pytest.raises(InputError, match="exists"):
        denoise(output)
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "for_each", cut_short)
        with pytest.raises(OSError, match="network"):
            denoise(output, overwrite=True)
    assert not s3.exists(f"{output}/zarr.json")
    report = denoise(output, overwrite=True)
    assert report["tiles_reused"] == report["tiles_total"]
    assert np.array_equal(read(output), expected(NOISY[:100, :100]))


def test_what_is_not_an_image_or_is_the_input_is_left_alone(s3, bucket):
    s3.pipe_file(f"{bucket}/notes.zarr/keep.txt", b"Not an image.")
    for name, message in [("notes.zarr", "not an image"), ("in.tif", "would change the input")]:
        with pytest.raises(InputError, match=message):
            denoise(f"{bucket}/{name}", f"{bucket}/in.tif", overwrite=True)
    with pytest.raises(InputError, match="Cannot write"):
        denoise(f"{bucket}-missing/out.zarr")
    assert names(s3, bucket) == ["in.tif", "notes.zarr"]


def test_a_live_lease_holds_and_a_silent_one_lapses(s3, bucket, monkeypatch):
    monkeypatch.setattr(claims, "_RENEWAL_SECONDS", 0.3)
    output = f"{bucket}/out.zarr"
    with Workspace(parse(output), False, {}).claim(), pytest.raises(OutputClaimedError):
        denoise(output)
    monkeypatch.setattr(claims, "_RENEWAL_SECONDS", 0.01)
    s3.pipe_file(f"{output}.partial/{claims.CLAIM}.4", json.dumps({"machine": "another"}).encode())
    with claims.claim_folder(parse(f"{output}.partial"), parse(output)) as confirm:
        confirm()
        s3.pipe_file(f"{output}.partial/{claims.CLAIM}.6", b"{}")
        with pytest.raises(OutputClaimedError):
            confirm()


def test_the_lease_of_a_dead_process_on_this_machine_is_not_waited_for(s3, bucket, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        s3.pipe_file(f"{bucket}/work/{claims.CLAIM}.1", json.dumps(claims._process(process.pid)).encode())
        process.kill()
    monkeypatch.setattr(claims, "_RENEWAL_SECONDS", None)  # Any wait would fail.
    assert not claims._is_alive(parse(f"{bucket}/work/{claims.CLAIM}.1"))


def test_a_signed_url_reaches_no_report_message_or_output(bucket, gateway, capsys):
    url = f"{gateway.url}/{bucket[5:]}/in.tif?token=hidden-signature"
    assert main(["denoise", url, "-o", "out.zarr", "--sigma", "10", "--preset", "fast", "--json"]) == 0
    assert main(["info", url, "--sigma", "10", "--preset", "fast"]) == 0
    assert np.array_equal(read("out.zarr"), expected())
    assert main(["denoise", url]) == 2
    said = "".join(capsys.readouterr()) + Path("out.zarr/zarr.json").read_text()
    for bad in (url.replace("in.tif", "missing.tif"), f"s3://me:hidden-signature@{bucket[5:]}/in.tif"):
        with pytest.raises(InputError) as refusal:
            denoise("other.zarr", bad)
        said += "".join(traceback.format_exception(refusal.value, limit=0))
    assert "in.tif?***" in said
    assert "web server cannot take" in said
    assert "hidden-signature" not in said


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("ftp://me:pass/word@host/a.tif is gone", "ftp://***@host/a.tif is gone"),
        ("https://token@host/a.tif?sig=1&se=2. Check it.", "https://***@host/a.tif?***. Check it."),
        ("http://host:8000/me@2x.png", "http://host:8000/me@2x.png"),
        ("abfs://box@account/a.tif", "abfs://box@account/a.tif"),
        ("what?/a:b@c.tif", "what?/a:b@c.tif"),
    ],
)
def test_only_the_secrets_of_a_url_are_hidden(text, shown):
    assert redact(text) == shown
