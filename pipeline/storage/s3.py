"""What S3 needs beyond fsspec's way with it."""

import errno
from typing import Any

from pipeline.storage.place import Details
from pipeline.storage.remote import Remote

_MOST_PARTS = 10_000
_USUAL_PART = 50 * 2**20


class S3(Remote):
    def details(self) -> Details | None:
        """Credentials for one prefix are refused the prefix's own name, and maybe every name that is free."""
        try:
            return super().details()
        except PermissionError:
            if not self._key:
                raise
            if self._first_key(f"{self._key}/") is not None:
                return Details(True)
            try:
                if self._first_key(self._key) != self._key:
                    return None
            except PermissionError:  # What lies below it may be listed, so it is that prefix, and empty.
                return None
            raise

    def entries(self) -> dict[str, Details]:
        """Where s3fs finds nothing, it lists the whole folder above, which may hold many thousands."""
        return {} if self._key and self._first_key(f"{self._key}/") is None else self._listing()

    def _upload_options(self, size: int) -> dict[str, Any]:
        return {"block_size": _part_size(size)}

    def _copy_to(self, target: Remote) -> None:
        if (details := self.details()) is None:
            raise FileNotFoundError(errno.ENOENT, "No such file", self.text)
        if details.size > _USUAL_PART:
            return self._ask(self._files.cp_file, self._path, target._path, block=_part_size(details.size))
        # s3fs would ask for the size again, and a Zarr store has many files.
        bucket, _, key = target._path.partition("/")
        self._ask(self._files.call_s3, "copy_object", Bucket=bucket, Key=key, CopySource=self._path)

    @property
    def _key(self) -> str:
        return self._path.partition("/")[2]

    def _first_key(self, prefix: str) -> str | None:
        query = {"Bucket": self._path.partition("/")[0], "Prefix": prefix, "MaxKeys": 1, **self._files.req_kw}
        try:
            found = self._ask(self._files.call_s3, "list_objects_v2", **query).get("Contents")
        except FileNotFoundError:
            return None
        return found[0]["Key"] if found else None


def _part_size(size: int) -> int:
    """s3fs keeps to one size, of which S3 takes too few parts for a file over 524 GB."""
    return max(_USUAL_PART, -(-size // _MOST_PARTS))
