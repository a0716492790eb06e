"""The files that GDAL reads beside an image."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from pipeline.errors import InputError
from pipeline.formats.tiff.geotiff import has_position, has_rpcs
from pipeline.image import Source
from pipeline.image.metadata import Georeference
from pipeline.storage import Place

_OF_THE_NAME = (".msk", ".aux.xml")
_OF_THE_STEM = (".tab", ".rpb", "_rpc.txt", ".imd", ".aux")
_IMAGES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".gif", ".bmp", ".img", ".ntf", ".til")
_FOR_GDAL = (".tab", ".rpb", "_rpc.txt", ".xml")
_NOT_READ = (".prj", ".imd", ".aux")
_NOT_FOLDED = {
    b"<ColorTable": "colour table",
    b"<CategoryNames": "class names",
    b"AttributeTable": "attribute table",
}
_SIGNATURES = {".tab": b"!table", ".aux": b"ehfa"}
"""Other programs use these endings too."""
_MOST_BYTES = 2**26


@dataclass(frozen=True)
class Sidecars:
    mask: Place | None = None
    world: Place | None = None
    aux: Place | None = None
    contents: dict[str, bytes] = field(default_factory=dict)
    """For GDAL, by the ending that each would have beside a .tif."""
    omitted: tuple[str, ...] = ()

    def added_to(self, source: Source) -> Source:
        """Released outputs store a digest of `files`, so which sidecars are among them cannot change."""
        counted = (self.mask, self.world, self.aux) if len(source.images) == 1 else ()
        files = (*source.files, *filter(None, counted))
        tags = (source.images[0].metadata.georeference or Georeference()).tiff_tags
        gave = {".rpb": has_rpcs(tags), "_rpc.txt": has_rpcs(tags), ".tab": has_position(tags)}
        unread = [
            f"the {end} sidecar, which GDAL cannot read"
            for end in gave
            if end in self.contents and not gave[end]
        ]
        return replace(source, files=files, omitted=(*source.omitted, *self.omitted, *unread))


def find_sidecars(path: Place, *, has_mask: bool = False, is_placed: bool = False) -> Sidecars:
    """As in GDAL, the file's own mask and position outrank a .msk and a world file."""
    # A signed URL opens one file alone.
    if not path.can_list and "?" in path.text:
        return Sidecars()
    found = _existing(path)
    worlds = [] if is_placed else [found[ending] for ending in _worlds(path) if ending in found]
    world, aux = next(iter(worlds), None), found.get(".aux.xml")
    read = {".tfw": world, ".tif.aux.xml": aux} | {ending: found.get(ending) for ending in _FOR_GDAL}
    contents = {ending: file.read(0, _MOST_BYTES) for ending, file in read.items() if file}
    if world:  # GDAL wants each number on a line of its own.
        contents[".tfw"] = b"\n".join(contents[".tfw"].split())
    omitted = [f"the sidecar {found[ending].name}" for ending in _NOT_READ if ending in found]
    if aux:
        omitted += [
            f"the {what} in {aux.name}"
            for mark, what in _NOT_FOLDED.items()
            if mark in contents[".tif.aux.xml"]
        ]
    return Sidecars(None if has_mask else found.get(".msk"), world, aux, contents, tuple(omitted))


def stale_sidecars(output: Place, inputs: Sequence[Place]) -> list[Place]:
    """Those that GDAL would apply to a new file of this name, and that can belong to no other file."""
    stem = os.path.splitext(output.name)[0]
    own = _held(output.parent, _spellings(output.name, (*_OF_THE_NAME, ".ovr", ".msk.ovr", ".aux")))
    endings = (*_worlds(output), *_OF_THE_STEM)
    shared = [] if output.name.lower().endswith(".zarr") else _held(output.parent, _spellings(stem, endings))
    if shared:
        namesakes = set(output.parent.holding(output.parent.spellings(_spellings(stem, _IMAGES)))) - {
            output.name
        }
        # A world file's ending tells which kind of image it is for.
        owned = {ending for name in namesakes for ending in (*_worlds(output.parent / name), *_OF_THE_STEM)}
        shared = [name for name in shared if name[len(stem) :].lower() not in owned]
    stale = (output.parent / name for name in (*own, *shared))
    return [file for file in stale if not any(file.is_within(other) for other in inputs)]


def unusable(sidecar: Place, reason: object) -> InputError:
    return InputError(f"The sidecar {sidecar} cannot be used ({reason}). Mend it or move it away.")


def _existing(path: Place) -> dict[str, Place]:
    stem = os.path.splitext(path.name)[0]
    endings = {name: end for end in _OF_THE_NAME for name in _spellings(path.name, [end])}
    endings |= {
        name: end for end in (*_worlds(path), *_FOR_GDAL, *_NOT_READ) for name in _spellings(stem, [end])
    }
    held = [name for name in _held(path.parent, endings) if name != path.name]
    in_any_case = {name.lower(): ending for name, ending in endings.items()}
    return {in_any_case[name.lower()]: path.parent / name for name in reversed(held)}


def _held(folder: Place, names: Iterable[str]) -> list[str]:
    def is_sidecar(name: str) -> bool:
        signature = _SIGNATURES.get(name[-4:].lower())
        return not signature or (folder / name).read(0, 64).lstrip().lower().startswith(signature)

    return list(filter(is_sidecar, folder.holding(folder.spellings(names))))


def _worlds(path: Place) -> tuple[str, ...]:
    suffix = os.path.splitext(path.name)[1].lower()
    return f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld"


def _spellings(stem: str, endings: Sequence[str]) -> list[str]:
    return [stem + spelt for ending in endings for spelt in (ending, ending.upper())]
