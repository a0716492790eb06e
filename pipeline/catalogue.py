"""The methods and their parameters, as the `methods` command lists them."""

from dataclasses import Field, fields
from typing import Any

from engine.methods import METHODS


def list_methods() -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "summary": method.summary,
            "parameters": {declared.name: _describe(declared) for declared in fields(method)},
            "presets": {preset: dict(values) for preset, values in method.presets.items()},
        }
        for name, method in METHODS.items()
    ]


def format_methods(methods: list[dict[str, Any]]) -> str:
    lines = []
    for method in methods:
        lines.append(f"{method['name']}: {method['summary']}")
        for name, parameter in method["parameters"].items():
            setting, values = f"{name}={parameter['default']}", parameter.get("values")
            allowed = (
                ", ".join(map(str, values)) if values else "{minimum:g} to {maximum:g}".format(**parameter)
            )
            lines.append(f"  {setting:30} {parameter['summary']} [{allowed}]")
        for preset, values in method["presets"].items():
            if values:
                lines.append(f"  --preset {preset}: " + " ".join(f"{name}={v}" for name, v in values.items()))
        lines.append("")
    return "\n".join(lines).rstrip()


def _describe(declared: "Field[Any]") -> dict[str, Any]:
    allowed = declared.metadata["allowed"]
    interval = declared.type is float or (isinstance(allowed, range) and allowed.step == 1)
    limits = {"minimum": allowed[0], "maximum": allowed[-1]} if interval else {"values": list(allowed)}
    return {"default": declared.default, "summary": declared.metadata["summary"], **limits}
