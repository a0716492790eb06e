"""Files and folders, on a disk or at a URL. A path is parsed here, once, and goes on as a `Place`."""

import os

from pipeline.storage.disk import Disk
from pipeline.storage.place import TEMPORARY, Place

__all__ = ["TEMPORARY", "Place", "parse"]


def parse(path: str | os.PathLike[str] | Place) -> Place:
    """No character of a name is special, but for the "~" of a home folder. URLs load their library."""
    if isinstance(path, Place):
        return path
    text = os.fspath(path)
    if "://" not in text:
        return Disk(text if text.startswith("~") and os.path.lexists(text) else os.path.expanduser(text))
    if text.lower().startswith(("http://", "https://")):
        from pipeline.storage.web import Web

        return Web(text)
    from pipeline.storage.remote import Remote

    return Remote.at(text)
