import re
from dataclasses import fields

import pytest

from engine.methods import METHODS
from pipeline.commands.methods import format_methods, list_methods
from pipeline.errors import InputError


def entry(name, **defaults):
    about = {"minimum": 0, "maximum": 9}
    parameters = {key: about | {"default": v, "summary": f"About {key}"} for key, v in defaults.items()}
    return {"name": name, "summary": "", "parameters": parameters, "presets": {}}


@pytest.mark.parametrize("name", METHODS)
def test_one_method_is_listed_in_full(name):
    text = " ".join(format_methods(list_methods(name)).split())
    for declared in fields(METHODS[name]):
        default = getattr(METHODS[name].from_preset("default", {}), declared.name)
        assert f"{declared.name}={default} {declared.metadata['summary']}" in text


def test_a_variant_explains_only_what_it_adds_and_keeps_its_own_defaults():
    text = format_methods([entry("base", a=1, b=2), entry("same", a=1, b=2), entry("more", a=1, b=5, c=3)])
    assert [text.count(f"About {key}") for key in "abc"] == [1, 1, 1]
    assert re.findall(r"as base +(.*)", text) == ["All its parameters", "a=1 b=5"]


def test_an_unknown_method_is_refused_with_the_names():
    with pytest.raises(InputError, match="bm3d, "):
        list_methods("nope")
