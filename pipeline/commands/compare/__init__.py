"""How far an image is from a reference: MSE, RMSE, PSNR and SSIM."""

import math
from collections.abc import Sequence
from typing import Any

from pipeline.commands.compare.pairing import open_pairs
from pipeline.commands.compare.ssim import WINDOW
from pipeline.commands.compare.tally import Tally, tally_pair, value_range
from pipeline.errors import InputError
from pipeline.image import Image
from pipeline.image.planes import megapixels, whole
from pipeline.job.progress import Progress
from pipeline.job.settings import Job

_ORIGINS = {
    "given": "as given",
    "type": "the whole range of the reference's type; --data-range sets another",
    "values": "from the reference's least value to its greatest; --data-range sets another",
}


def compare_files(
    reference: str, other: str, job: Job, data_range: float | None, progress: Progress
) -> dict[str, Any]:
    """The job says only how the files are read. A measure that is infinite or undefined is None."""
    if data_range is not None and not 0 < data_range < math.inf:
        raise InputError(f"--data-range cannot be {data_range:g}. Give white minus black, such as 4095.")
    pairs = open_pairs((reference, other), job.series, job.axes, job.nodata)
    origins = ["given" if data_range else "type" if _type_range(p.reference) else "values" for p in pairs]
    work = sum(
        megapixels(pair.reference, whole(pair.reference)) * (1 + (origin == "values"))
        for pair, origin in zip(pairs, origins, strict=True)
    )
    with progress.counting(work) as advance:
        ranges = [data_range or _type_range(p.reference) or value_range(p.reference, advance) for p in pairs]
        parts = [
            (tally_pair(pair, span, advance), span, origin)
            for pair, span, origin in zip(pairs, ranges, origins, strict=True)
        ]
    result = _measures(parts)
    if len(pairs) > 1:
        result["images"] = [
            {"name": pair.reference.name, **_measures([part])}
            for pair, part in zip(pairs, parts, strict=True)
        ]
    return result


def format_comparison(result: dict[str, Any]) -> str:
    if not result["values"]:
        return "No pixel is valid in both images, so there is nothing to compare."
    span = result["data_range"]
    lines = [f"{name:12}{text}" for name, text in _figures(result).items()]
    lines += [
        f"{'Data range':12}"
        + ("each image's own" if span is None else f"{span:.8g} ({_ORIGINS[result['data_range_from']]})"),
        f"{'Compared':12}{result['values']:,} values"
        + f"; {result['skipped']:,} are invalid" * bool(result["skipped"])
        + f", {result['invalid_in_one']:,} of them in only one image" * bool(result["invalid_in_one"]),
    ]
    for series, image in enumerate(result.get("images", [])):
        figures = ", ".join(f"{name} {text}" for name, text in _figures(image).items())
        figures = f"{figures}, data range {image['data_range']:.8g}" if figures else "no valid pixel"
        lines.append(f"Series {series} {image['name']}".rstrip() + f": {figures}")
    return "\n".join(lines)


def _type_range(image: Image) -> float | None:
    """No image fills a wider type, so there the range says nothing about it."""
    narrow = image.dtype.kind in "iu" and image.dtype.itemsize <= 2
    return 256.0**image.dtype.itemsize - 1 if narrow else None


def _measures(parts: Sequence[tuple[Tally, float, str]]) -> dict[str, Any]:
    """Pools the values of several images. For PSNR, each error counts against its own image's range."""
    total = sum((tally for tally, *_ in parts), Tally())
    mse = total.squared_error / total.values if total.values else None
    relative = sum(
        t.squared_error / span / span if span else math.inf for t, span, _ in parts if t.squared_error
    )
    scales = {(span, origin) for _, span, origin in parts}
    span, origin = scales.pop() if len(scales) == 1 else (None, None)
    return {
        "mse": mse,
        "rmse": None if mse is None else math.sqrt(mse),
        "psnr": -10 * math.log10(relative / total.values) if 0 < relative < math.inf else None,
        "ssim": total.similarity / total.windows if total.windows else None,
        "data_range": span,
        "data_range_from": origin,
        "values": total.values,
        "skipped": total.skipped,
        "invalid_in_one": total.invalid_in_one,
    }


def _figures(result: dict[str, Any]) -> dict[str, str]:
    mse, psnr, ssim = result["mse"], result["psnr"], result["ssim"]
    if mse is None:
        return {}
    constant = "undefined (the reference is constant)"
    no_window = constant if result["data_range"] == 0 else f"undefined (no valid {WINDOW}×{WINDOW} window)"
    return {
        "MSE": f"{mse:.6g}",
        "RMSE": f"{result['rmse']:.6g}",
        "PSNR": f"{psnr:.4f} dB"
        if psnr is not None
        else constant
        if mse
        else "infinite (the values are equal)",
        "SSIM": no_window if ssim is None else f"{ssim:.6f}",
    }
