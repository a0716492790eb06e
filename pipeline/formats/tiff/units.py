"""Units as files spell them, and as OME-Zarr does."""

import re

_PREFIXES = {
    "k": "kilo",
    "": "",
    "d": "deci",
    "c": "centi",
    "m": "milli",
    "µ": "micro",
    "n": "nano",
    "p": "pico",
}

LENGTHS = {f"{name}meter": f"{sign}m" for sign, name in _PREFIXES.items()} | {
    "angstrom": "Å",
    "inch": "in",
    "foot": "ft",
    "mile": "mi",
}
"""OME-XML's sign for each name."""
TIMES = {f"{name}second": f"{sign}s" for sign, name in _PREFIXES.items()} | {
    "minute": "min",
    "hour": "h",
    "day": "d",
}

MICROMETERS = {"angstrom": 1e-4, "inch": 25400.0} | {
    f"{name}meter": 10.0**power
    for name, power in zip(_PREFIXES.values(), (9, 6, 5, 4, 3, 0, -3, -6), strict=True)
}

_NAMES = {sign: name for name, sign in (LENGTHS | TIMES).items()} | {
    **dict.fromkeys(["um", "μm", "micron", "microns"], "micrometer"),
    "inches": "inch",
    "sec": "second",
    "msec": "millisecond",
    "hr": "hour",
}


def unit_name(spelt: object) -> str | None:
    # ImageJ escapes what is not ASCII.
    text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda escape: chr(int(escape[1], 16)), str(spelt or ""))
    return None if text in ("", "pixel", "pixels") else _NAMES.get(text, text)
