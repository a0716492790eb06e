"""Every method, by the name that users give."""

from collections.abc import Mapping

from engine.bm3d.method import Bm3d
from engine.method import Method
from engine.nlm.method import Nlm

METHODS: Mapping[str, type[Method]] = {"bm3d": Bm3d, "nlm": Nlm}
