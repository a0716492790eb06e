"""XML in which any name from an input stays text."""

import re
from xml.etree.ElementTree import Element, tostring

_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def serialise(root: Element) -> str:
    """ASCII, as TIFF asks. The characters that XML cannot hold even escaped become U+FFFD."""
    text = _ILLEGAL.sub("\ufffd", tostring(root, encoding="unicode"))
    return text.encode("ascii", "xmlcharrefreplace").decode()
