"""Limits that S3 has and moto lacks, which the gateway adds."""

import io
import re
import uuid
from urllib.parse import parse_qs

import numpy as np
import pytest

from pipeline.batch.scan import scan_folder, scan_inputs
from pipeline.storage import parse

DENIED = ("403 Forbidden", "AccessDenied")


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    return parse(f"s3://{name}")


def test_a_huge_file_is_uploaded_and_copied_in_no_more_parts_than_a_store_takes(bucket, gateway, monkeypatch):
    def too_many_parts(request):
        return re.search("partNumber=[3-9]", request["QUERY_STRING"]) and ("400 Bad", "InvalidArgument")

    # At a small scale: parts of 5 MiB, and two at most.
    monkeypatch.setattr("pipeline.storage.s3._MOST_PARTS", 2)
    monkeypatch.setattr("pipeline.storage.s3._USUAL_PART", 5 * 2**20)
    monkeypatch.setattr("s3fs.core.MANAGED_COPY_THRESHOLD", 0)
    asked, content = [], np.random.default_rng(0).bytes(17 * 2**20 + 1)
    gateway.fault = lambda request: asked.append(request["QUERY_STRING"]) or too_many_parts(request) or None
    (bucket / "a.tif").write(io.BytesIO(content))
    (bucket / "a.tif").share_with(bucket / "b.tif")
    assert (bucket / "b.tif").read() == content
    assert sum("partNumber=2" in query for query in asked) == 2


def test_credentials_for_one_prefix_serve_an_inbox_that_is_empty_or_not(bucket, s3, gateway):
    def only_the_prefix(request):
        key = request["PATH_INFO"].removeprefix(f"/{bucket.name}").lstrip("/")
        subject = key or parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
        # Without the right to list the whole bucket, a name that is free may be refused too.
        is_hidden = request["REQUEST_METHOD"] == "HEAD" and key != "in/a.tif"
        return DENIED if not subject.startswith("in/") or is_hidden else None

    gateway.fault = only_the_prefix
    empty = scan_folder(bucket / "in"), scan_inputs([f"{bucket}/in/"], parse("out"))
    assert not any(scan.images or scan.unreadable for scan in empty)
    for name in ("a.tif", "withheld.tif"):
        (bucket / "in" / name).write(b"II*\0")
    assert [entry.name for entry in scan_folder(bucket / "in").images] == ["a.tif", "withheld.tif"]
    assert not (bucket / "in/a.tfw").exists()
    for refused in ("in/withheld.tif", "other"):
        with pytest.raises(PermissionError):
            (bucket / refused).exists()


def test_a_folder_that_is_not_there_costs_no_listing_of_its_neighbours(bucket, gateway):
    asked = []
    gateway.fault = lambda request: asked.append(parse_qs(request["QUERY_STRING"]).get("prefix"))
    assert (bucket / "out/a.zarr.partial").names() == []
    assert asked == [["out/a.zarr.partial/"]]


def test_a_small_file_is_read_whole_though_it_is_replaced_meanwhile(bucket, s3, gateway):
    def replace_it(request):
        if request["REQUEST_METHOD"] == "GET":
            s3.pipe_file(f"{bucket.name}/lease", b"short")

    (bucket / "lease").write(b"a longer one")
    gateway.fault = replace_it
    assert (bucket / "lease").read() == b"short"
