"""Small writers for the formats that no permissive library writes. They serve the tests and `streaming.py`.

Each takes its pixels a plane at a time, so a broadcast array makes a file of any size.
"""

import json
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from pipeline.image import boxes

Array = NDArray[Any]


def write_planes(file: IO[bytes], pixels: Array, axes: int = 2) -> None:
    for index in np.ndindex(pixels.shape[:-axes]):
        file.write(pixels[index].tobytes())


def write_czi(
    path: Path,
    blocks: Iterable[tuple[dict[str, int], Array]],
    xml: str = "<ImageDocument/>",
    zstd: bool = False,
) -> None:
    """A block is where it starts, and its (y, x) or (y, x, RGB) pixels. A "zoom" makes it an overview."""

    def segment(name: bytes, data: bytes) -> int:
        position = file.tell()
        file.write(struct.pack("<16sqq", name, len(data), len(data)) + data)
        return position

    with path.open("wb") as file:
        segment(b"ZISRAWFILE", bytes(512))
        entries = []
        for start, pixels in blocks:
            kind = {"u1": 0, "u2": 1, "f4": 2}[pixels.dtype.str[1:]] + 3 * (pixels.ndim == 3)
            data = (pixels[..., ::-1] if pixels.ndim == 3 else pixels).tobytes()
            if zstd:
                apart = np.frombuffer(data, "u1").reshape(-1, pixels.itemsize).T.tobytes()
                data = bytes([3, 1, pixels.itemsize == 2]) + imagecodecs.zstd_encode(apart)
            zoom, sizes = start.get("zoom", 1), {"X": pixels.shape[1], "Y": pixels.shape[0]}
            axes = [axis for axis in "XYZCTHSM" if axis in start or axis in sizes]
            entry = struct.pack("<2siqiiB5xi", b"DV", kind, file.tell(), 0, 6 * zstd, zoom > 1, len(axes))
            for axis in axes:
                stored = sizes.get(axis, 1)
                size = stored * zoom if axis in sizes else 1
                entry += struct.pack("<4siifi", axis.encode(), start.get(axis, 0), size, 0, stored)
            segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data)
            entries.append(entry)
        metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(xml.encode())) + xml.encode())
        directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
        file.seek(32)
        file.write(struct.pack("<ii44xqq", 1, 0, directory, metadata))


def write_lif(path: Path, images: Mapping[str, tuple[str, Array]], metres: float = 1e-6) -> None:
    """Each image has its axes and pixels. S is colour, which is stored as blue, green, red."""
    elements = []
    for number, (name, (axes, pixels)) in enumerate(images.items()):
        strides = dict(zip(axes, np.cumprod([pixels.itemsize, *pixels.shape[:0:-1]])[::-1], strict=True))
        sizes, channel_axis = dict(zip(axes, pixels.shape, strict=True)), "S" if "S" in axes else "C"
        channels = "".join(
            f'<ChannelDescription DataType="{int(pixels.dtype.kind == "f")}" '
            f'Resolution="{8 * pixels.itemsize}" '
            f'ChannelTag="{(3 - index) * ("S" in axes)}" BytesInc="{index * strides.get(channel_axis, 0)}" '
            'NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" LUTName="Green" IsLUTInverted="0" BitInc="0"/>'
            for index in range(sizes.get(channel_axis, 1))
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{"?XYZTλ????M".index(axis)}" NumberOfElements="{size}" Origin="0" '
            f'Length="{metres * (size - 1)}" Unit="m" BytesInc="{strides[axis]}" BitInc="0"/>'
            for axis, size in sizes.items()
            if axis not in "CS"
        )
        elements.append(
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="Block{number}"/></Element>'
        )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{''.join(elements)}</Children></Element></LMSDataContainerHeader>"
    )
    with path.open("wb") as file:
        file.write(struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le"))
        for number, (axes, pixels) in enumerate(images.values()):
            name = f"Block{number}"
            file.write(struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 0x2A, pixels.nbytes, 0x2A, len(name)))
            file.write(name.encode("utf-16-le"))
            write_planes(file, pixels[..., ::-1] if "S" in axes else pixels)


def _nd2_value(name: str, value: Any) -> bytes:
    label = bytes([len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(_nd2_value(*item) for item in value.items())
        size = struct.pack("<IQ", len(value), 13 + len(label) + len(items))
        return b"\x0b" + label + size + items + bytes(8 * len(value))
    if isinstance(value, str):
        return b"\x08" + label + f"{value}\0".encode("utf-16-le")
    code, form = (6, "<d") if isinstance(value, float) else (3, "<I")
    return bytes([code]) + label + struct.pack(form, value)


def write_nd2(
    path: Path, pixels: Array, loops: str, names: Sequence[str], *, zipped: bool = False, skip: int = -1
) -> None:
    """The axes are the `loops`, Y, X and components. One name for three components makes them colour."""
    *counts, height, width, components = pixels.shape
    experiment: dict[str, Any] = {}
    for letter, count in reversed(list(zip(loops, counts, strict=True))):
        points = {f"i{at}": {"dPosX": 100.0 * at, "dPosName": f"well {at}"} for at in range(count)}
        own: dict[str, Any] = {
            "T": {"dStart": 0.0, "dPeriod": 250.0, "dDuration": 0.0},
            "P": {"Points": points},
        }
        parameters = {"uiCount": count, "dZStep": 2.0, **own.get(letter, {})}
        inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
        experiment = {"eType": "?TP?Z".index(letter), "uLoopPars": parameters, **inner}
    row = -(-width * components * pixels.itemsize // 4) * 4
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": row, "uiComp": components}
    attributes |= dict.fromkeys(["uiBpcInMemory", "uiBpcSignificant"], 8 * pixels.itemsize)
    attributes |= {"uiSequenceCount": int(np.prod(counts)), "eCompression": 0 if zipped else 2}
    dye = {"uiColor": 255, "pFluorescentProbe": {"m_sName": ""}}
    planes = {f"a{at}": {"sDescription": name, **dye} for at, name in enumerate(names)}
    picture = {
        "bCalibrated": 1,
        "dCalibration": 0.5,
        "sPicturePlanes": {"uiCount": len(names), "sPlaneNew": planes},
    }
    index, ending = bytearray(), b"ND2 CHUNK MAP SIGNATURE 0000001!"

    def chunk(name: str, data: bytes, name_bytes: int = 4072) -> None:
        index.extend(name.encode() + struct.pack("<QQ", file.tell(), len(data)))
        file.write(struct.pack(f"<IIQ{name_bytes}s", 0x0ABECEDA, name_bytes, len(data), name.encode()) + data)

    with path.open("wb") as file:
        chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
        chunk("ImageAttributesLV!", _nd2_value("SLxImageAttributes", attributes))
        chunk("ImageMetadataSeqLV|0!", _nd2_value("SLxPictureMetadata", picture))
        if experiment:
            chunk("ImageMetadataLV!", _nd2_value("SLxExperiment", experiment))
        for number, at in enumerate(np.ndindex(*counts)):
            frame = np.ascontiguousarray(pixels[at][..., :: -1 if len(names) == 1 else 1])
            lines = frame.view("u1").reshape(height, -1)
            data = np.pad(lines, [(0, 0), (0, row - lines.shape[1])]).tobytes()
            if number != skip:
                chunk(f"ImageDataSeq|{number}!", bytes(8) + (zlib.compress(data, 1) if zipped else data))
        chunk("ND2 FILEMAP SIGNATURE NAME 0001!", bytes(index) + ending + struct.pack("<Q", file.tell()))


def write_dm(path: Path, pixels: Array, units: Sequence[str], version: int = 4) -> None:
    """With a thumbnail first. Each axis has a unit, and steps by 0.5."""
    count = "Q" if version == 4 else "I"
    codes = {"i2": (1, 2), "f4": (2, 6), "u1": (6, 10), "i4": (7, 3), "u2": (10, 4), "u4": (11, 5)}

    def group(members: Any) -> None:
        items = list(members.items() if isinstance(members, dict) else (("", each) for each in members))
        file.write(struct.pack(f">BB{count}", isinstance(members, dict), 0, len(items)))
        for name, value in items:
            is_group = isinstance(value, dict | list)
            file.write(
                struct.pack(">BH", 21 - is_group, len(name)) + name.encode() + bytes(8 * (version == 4))
            )
            (group if is_group else tag)(value)

    def tag(value: Any) -> None:
        value = np.array([*map(ord, value)], "u2") if isinstance(value, str) else value
        array = np.asarray(value, {int: "u4", float: "f4"}.get(type(value)))
        code = codes[array.dtype.str[1:]][1]
        info = [20, code, array.size] if array.ndim else [code]
        file.write(b"%%%%" + struct.pack(f">{len(info) + 1}{count}", len(info), *info))
        write_planes(file, array)

    def image(data: Array, kind: int, names: Sequence[str]) -> dict[str, Any]:
        lines = [{"Origin": -4.0, "Scale": 0.5, "Units": unit} for unit in reversed(names)]
        sizes = {"Data": data, "DataType": kind, "Dimensions": list(data.shape[::-1])}
        return {"ImageData": {"Calibrations": {"Dimension": lines}, **sizes}}

    thumbnail = image(np.zeros((4, 4), "u4"), 23, ["", ""])
    with path.open("wb") as file:
        file.write(struct.pack(f">I{count}I", version, 0, 1))
        own = image(pixels, codes[pixels.dtype.str[1:]][0], units)
        group({"ImageList": [thumbnail, own], "Thumbnails": [{"ImageIndex": 0}]})
        file.write(bytes(8))


def write_n5(path: Path, pixels: Array, block: Sequence[int], **attributes: Any) -> None:
    """One dataset, in gzip. Blank blocks are left out."""
    layout = {"dimensions": pixels.shape[::-1], "blockSize": block[::-1], "dataType": pixels.dtype.name}
    path.mkdir(parents=True)
    (path / "attributes.json").write_text(json.dumps(layout | {"compression": {"type": "gzip"}} | attributes))
    for box in boxes(pixels.shape, block):
        if (part := pixels[box]).any():
            file = path.joinpath(
                *(str(span.start // n) for span, n in zip(box[::-1], block[::-1], strict=True))
            )
            file.parent.mkdir(parents=True, exist_ok=True)
            data = imagecodecs.gzip_encode(part.astype(part.dtype.newbyteorder(">")).tobytes(), level=1)
            file.write_bytes(struct.pack(f">HH{part.ndim}I", 0, part.ndim, *part.shape[::-1]) + data)
