"""A folder or a pattern of files as one image."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats.numbering import counted_axes, doubts
from pipeline.formats.pieces import Stacked, lengths
from pipeline.formats.series import source_of
from pipeline.image import Box, Image, Source
from pipeline.image.planes import stored_channels
from pipeline.storage import Place

Opener = Callable[[Place, int | None], Source]

_EACH = "To denoise each file alone, run: tiledenoise batch FOLDER -o FOLDER"


def open_stack(path: Place, files: Sequence[Place], open_file: Opener, series: int | None) -> Source:
    """Each file is opened to check it, and again for its pixels, so that few are held at a time."""
    source = open_file(files[0], series)
    if set(files) <= set(source.files):
        # One file, or a set that knows its own order.
        return replace(source, path=path, group=False)
    first, read = _only_image(source), dict.fromkeys(source.files)
    members, omitted = [files[0]], dict.fromkeys(source.omitted)
    read_bytes, is_masked = first.read_bytes, first.valid is not None
    for file in files[1:]:
        if file not in read:
            image = _only_image(other := open_file(file, series))
            _check_alike(file, image, files[0], first)
            members.append(file)
            read |= dict.fromkeys(other.files)
            omitted |= dict.fromkeys(other.omitted)
            read_bytes, is_masked = max(read_bytes, image.read_bytes), is_masked or image.valid is not None
    names = [file.name for file in members]
    letters, counts = _axes(names, first)
    token = uuid.uuid4().hex
    parts = [_Member(token, open_file, file, series) for file in members]
    masks = Stacked([replace(part, is_mask=True) for part in parts], counts, np.dtype(bool))
    stack = replace(
        first,
        pixels=Stacked(parts, counts, first.dtype),
        valid=masks if is_masked else None,
        shape=(*counts, *first.shape),
        axes=letters + first.axes,
        axes_are_stated=True,
        name="",
        chunks=first.chunks and (1,) * len(counts) + first.chunks,
        read_bytes=read_bytes,
        assumptions=(*first.assumptions, *doubts(names)),
    )
    if stored_channels(stack) != stored_channels(first):
        channels = tuple(replace(each, name=None, colour=None) for each in first.metadata.channels)
        stack = replace(stack, metadata=replace(first.metadata, channels=channels * stored_channels(stack)))
    stacked = source_of(path, [stack], None, files=read, omitted=omitted)
    return replace(stacked, ome=stacked.ome or source.ome, in_strips=source.in_strips)


def _only_image(source: Source) -> Image:
    if len(source.images) > 1:
        raise InputError(f"{source.path} has {len(source.images)} series. Choose one with --series. {_EACH}")
    return source.images[0]


def _axes(names: Sequence[str], first: Image) -> tuple[str, tuple[int, ...]]:
    taken = first.axes + "C" * ("S" in first.axes)
    spare = (letter for letter in "IQPRMAEHLV" if letter not in taken)
    axes = [(own if own and own not in taken else next(spare), size) for own, size in counted_axes(names)]
    return "".join(letter for letter, _ in axes), tuple(size for _, size in axes)


def _check_alike(file: Place, image: Image, model: Place, first: Image) -> None:
    def layout(each: Image) -> str:
        return f"{' × '.join(map(str, each.shape))} ({each.axes}) {each.dtype}"

    def meaning(each: Image) -> dict[str, Any]:
        place = each.metadata.georeference
        return {
            "place on the map": place and (place.crs, place.transform),
            "nodata value": "NaN" if each.nodata and math.isnan(each.nodata) else each.nodata,
            "scaling of values": [(c.scale, c.offset) for c in each.metadata.channels if c.scale or c.offset],
        }

    if layout(image) != layout(first):
        raise InputError(
            f"{file} is {layout(image)}, and {model.name} is {layout(first)}, so they make no stack. "
            f"Move one away, or give a pattern. {_EACH}"
        )
    if differences := [name for name, value in meaning(image).items() if value != meaning(first)[name]]:
        raise InputError(
            f"{file} and {model.name} differ in their {differences[0]}, so they make no stack. {_EACH}"
        )


@dataclass(frozen=True)
class _Member:
    token: str
    """A worker outlives a run, and must not serve the next from a file as it was."""
    open_file: Opener
    file: Place
    series: int | None
    is_mask: bool = False

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        image = _opened(replace(self, is_mask=False))
        if not self.is_mask:
            return image.pixels[box]
        return np.ones(lengths(box), bool) if image.valid is None else image.valid[box]


@lru_cache(maxsize=64)
def _opened(member: _Member) -> Image:
    member.file.await_details()
    return member.open_file(member.file, member.series).images[0]
