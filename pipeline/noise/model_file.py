"""Read a saved noise model."""

import json
from typing import Any

from engine.noise import NoiseModel
from pipeline.errors import InputError, UnreachableError
from pipeline.job.versions import is_from_newer_release
from pipeline.storage import parse

_MOST_BYTES = 2**26
_REMEDY = "Save one with `info IMAGE --json > FILE.json`."


def load_model(path: str, image_name: str = "") -> NoiseModel:
    """From a bare model, the output of `info --json`, or a run report. Of several, the named image's."""
    try:
        with parse(path).open() as file:
            text = file.read(_MOST_BYTES)
    except UnreachableError:
        raise
    except (OSError, ValueError, ImportError) as error:
        raise InputError(
            f"Cannot read the noise model {path}: {getattr(error, 'strerror', None) or error}. "
            "--noise takes auto, gaussian, poisson-gaussian, speckle, rician or a JSON file."
        ) from error
    try:
        # Given bytes, json detects UTF-8, UTF-16 and their byte-order marks.
        return NoiseModel.from_dict(_pick(json.loads(text, object_pairs_hook=_without_repeats), image_name))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a noise model that can be used: {error}. {_REMEDY}") from error


def _pick(document: Any, image_name: str) -> Any:
    if not isinstance(document, dict):
        return document
    if "channels" not in document and is_from_newer_release(document):
        raise ValueError("it is the report of a newer tiledenoise, so upgrade to read it")
    images = document.get("images")
    if isinstance(images, list) and len(images) > 1:
        named = [entry for entry in images if isinstance(entry, dict) and entry.get("name") == image_name]
        if len(named) != 1:
            raise ValueError(f"it holds the models of {len(images)} images, and none is named {image_name!r}")
        return named[0].get("noise")
    if "noise" not in document and isinstance(images, list) and images:
        return _pick(images[0], image_name)
    return document.get("noise", document)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) is not value:
            raise ValueError(f"it gives {key!r} twice")
    return values
