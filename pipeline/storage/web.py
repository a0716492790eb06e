"""Plain HTTP: files that can be read, and never listed.

fsspec's client reports any failed request for a size as a missing file, and believes a server that ignores
the range that was asked for.
"""

import errno
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, Self
from urllib.parse import quote, unquote, urlsplit

import urllib3

from pipeline.errors import InputError
from pipeline.storage.place import Details, Place
from pipeline.storage.ranges import open_ranges
from pipeline.storage.retry import retried

_STALL_SECONDS = 20.0
_ONLY_REDIRECTS = urllib3.Retry(
    None, connect=False, read=False, other=0, redirect=10, respect_retry_after_header=False
)
_connections = urllib3.PoolManager(maxsize=16, retries=_ONLY_REDIRECTS)


class Web(Place):
    """A query, such as a signature, goes with every key below the URL."""

    can_list = False

    def __truediv__(self, key: str) -> Self:
        return self._at(f"{self._path}/{quote(key, errors='surrogateescape')}") if key else self

    @property
    def name(self) -> str:
        return unquote(posixpath.basename(self._path), errors="surrogateescape")

    @property
    def parent(self) -> Self:
        return self._at(posixpath.dirname(self._path))

    @property
    def _path(self) -> str:
        return urlsplit(self.text).path.rstrip("/")

    @property
    def _is_packed(self) -> bool:
        """Servers call a gzip file's own format its encoding."""
        return self._path.lower().endswith(".gz")

    def _at(self, path: str) -> Self:
        return type(self)(urlsplit(self.text)._replace(path=path).geturl())

    def details(self) -> Details | None:
        with suppress(FileNotFoundError):
            return retried(self, self._details)
        return None

    def open(self) -> IO[bytes]:
        return open_ranges(self, retried(self, self._details).size, self._fetch)

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        def whole() -> bytes:
            with self._get({}) as reply:
                data = reply.read()
            if not {"content-length", "transfer-encoding"} & set(map(str.lower, reply.headers)):
                # Nothing says how long it should be, but it is seldom cut twice at the same byte.
                with self._get({}) as again:
                    if again.read() != data:
                        raise ConnectionError("a reply was cut short")
            return data

        return super().read(start, stop) if start or stop is not None else retried(self, whole)

    def _details(self) -> Details:
        # A signed URL allows no HEAD.
        with self._get({"Range": "bytes=0-0"}) as reply:
            if reply.status == 416:  # It has no first byte.
                return Details(False)
            stated = reply.headers.get("Content-Range" if reply.status == 206 else "Content-Length", "")
            if reply.status == 206:
                reply.read()
            is_encoded = reply.headers.get("Content-Encoding", "identity") != "identity"
            total = None if is_encoded and not self._is_packed else re.search(r"\d+$", stated)
            size = int(total[0]) if total else len(self.read())
            return Details(False, size, reply.headers.get("ETag", ""))

    def _fetch(self, start: int, stop: int) -> bytes:
        with self._get({"Range": f"bytes={start}-{stop - 1}"}) as reply:
            if reply.status == 206:
                is_right = reply.headers.get("Content-Range", "").startswith(f"bytes {start}-")
                return reply.read() if is_right else b""
            # A server may ignore the range, and send all of the file.
            for done in range(0, start, 2**20):
                reply.read(min(2**20, start - done))
            return reply.read(stop - start) if reply.status == 200 else b""

    @contextmanager
    def _get(self, headers: dict[str, str]) -> Iterator[Any]:
        try:
            login = urllib3.util.parse_url(self.text).auth
        except ValueError:
            raise InputError(f"{self} is not a valid URL. Check it.") from None
        headers = headers | urllib3.make_headers(
            accept_encoding="identity", basic_auth=login and unquote(login)
        )
        reply = _connections.request(
            "GET",
            self.text,
            headers=headers,
            timeout=_STALL_SECONDS,
            preload_content=False,
            decode_content=not self._is_packed,
        )
        try:
            if reply.status not in (200, 206, 416):
                reply.drain_conn()
                code = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 410: errno.ENOENT}
                answer = f"the server answers {reply.status} {reply.reason}"
                raise (
                    OSError(code[reply.status], answer, self.text)
                    if reply.status in code
                    else OSError(answer)
                )
            yield reply
        finally:
            reply.close()  # A connection whose reply was read to the end has gone back to the pool.
            reply.release_conn()
