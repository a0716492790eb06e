"""The methods and their parameters, as the `methods` command lists them."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import Field, fields
from typing import Any

from engine.methods import METHODS
from pipeline.errors import InputError

_WIDTH = 110
_Entry = dict[str, Any]


def list_methods(only: str | None = None) -> list[_Entry]:
    if only is not None and only not in METHODS:
        raise InputError(f"There is no method {only!r}. The methods are {', '.join(METHODS)}.")
    return [
        {
            "name": name,
            "summary": method.summary,
            "parameters": {
                declared.name: _describe(declared, method.presets["default"]) for declared in fields(method)
            },
            "presets": {preset: dict(values) for preset, values in method.presets.items()},
        }
        for name, method in METHODS.items()
        if only in (None, name)
    ]


def format_methods(methods: Sequence[_Entry]) -> str:
    """The summaries first. Variants share most of their parameters, so each is explained once."""
    column = max(len(method["name"]) for method in methods) + 2
    sections = ["\n".join(_row(method["name"], column, method["summary"]) for method in methods)]
    sections += [_parameters(method, methods[:index]) for index, method in enumerate(methods)]
    if len(methods) > 1:
        sections.append("`tiledenoise methods NAME` lists one method in full.")
    return "\n\n".join(sections)


def _parameters(method: _Entry, earlier: Sequence[_Entry]) -> str:
    lines, shared = [f"{method['name']} takes, with --set:"], []
    kin = max(earlier, key=lambda other: len(_shared(method, other)), default=None)
    if kin and len(shared := _shared(method, kin)) > 1:
        settings = " ".join(f"{name}={method['parameters'][name]['default']}" for name in shared)
        same = all(method["parameters"].get(name) == about for name, about in kin["parameters"].items())
        lines.append(_row(f"  as {kin['name']}", 32, "All its parameters" if same else settings))
    for name, about in method["parameters"].items():
        if len(shared) < 2 or name not in shared:
            values = about.get("values")
            allowed = ", ".join(map(str, values)) if values else "{minimum:g} to {maximum:g}".format(**about)
            lines.append(_row(f"  {name}={about['default']}", 32, f"{about['summary']} [{allowed}]"))
    for preset, values in method["presets"].items():
        if values and preset != "default":
            lines.append(_row(f"  --preset {preset}", 32, " ".join(f"{k}={v}" for k, v in values.items())))
    return "\n".join(lines)


def _shared(method: _Entry, other: _Entry) -> list[str]:
    """The parameters that differ in nothing but their default."""
    return [
        name
        for name, about in method["parameters"].items()
        if other["parameters"].get(name, {}) | {"default": about["default"]} == about
    ]


def _row(label: str, column: int, text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=f"{label} ".ljust(column), subsequent_indent=" " * column
    )


def _describe(declared: "Field[Any]", preset: Mapping[str, Any]) -> dict[str, Any]:
    allowed = declared.metadata["allowed"]
    interval = declared.type is float or (isinstance(allowed, range) and allowed.step == 1)
    limits = {"minimum": allowed[0], "maximum": allowed[-1]} if interval else {"values": list(allowed)}
    return {
        "default": preset.get(declared.name, declared.default),
        "summary": declared.metadata["summary"],
        **limits,
    }
