"""XML in which any name from an input stays text."""

import re
from xml.etree.ElementTree import Element, tostring

_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def serialise(root: Element) -> bytes:
    """UTF-8, with no character references, for one of which Bio-Formats rejects all of the XML.

    A line break or tab in an attribute becomes a space, and what XML cannot hold at all becomes U+FFFD.
    """
    text = _ILLEGAL.sub("\ufffd", tostring(root, encoding="unicode"))
    return re.sub(r"&#\d+;", " ", text).encode()
