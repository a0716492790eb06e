"""Every method, by the name that users give."""

from collections.abc import Mapping

from engine.bm3d.method import Bm3d, Bm3dBasic, Bm3dPw
from engine.lowrank.method import LowRank
from engine.method import Method
from engine.nlm.method import Nlm
from engine.nlm.variants import NlmPixel, NlmRibm, NlmSvb, Pnlm

METHODS: Mapping[str, type[Method]] = {
    "bm3d": Bm3d,
    "bm3d-basic": Bm3dBasic,
    "bm3d-pw": Bm3dPw,
    "lowrank": LowRank,
    "nlm": Nlm,
    "nlm-pixel": NlmPixel,
    "nlm-ribm": NlmRibm,
    "pnlm": Pnlm,
    "nlm-svb": NlmSvb,
}
