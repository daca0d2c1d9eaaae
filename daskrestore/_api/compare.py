"""How far an image is from a reference."""

import math

import numpy as np

from .._base.declare import public
from .._base.errors import InputError
from .._io.read.align import aligned
from .._io.read.inputs import read_image
from .._io.read.units import in_units_of
from .._io.source import Source, plane
from .._report.views import boxes
from .arguments import CompareArguments


@public(CompareArguments)
def compare(call: CompareArguments) -> dict[str, float]:
    """Measure an image of any size against a reference, over the pixels that are finite in both.

    Returns
    -------
    dict
        `relative_error`, ‖image - reference‖ / ‖reference‖; `snr` and `psnr`, in dB; `rmse`; `max_error`;
        the `peak` used; and the numbers of `pixels` compared and `skipped`.

    Examples
    --------
    >>> compare(np.array([3.0, 4.0]), np.array([3.0, 4.5]))["snr"]
    20.0
    """
    peak = call.checked().peak
    known = read_image(call.reference, name="reference")
    matched = in_units_of(known, aligned(read_image(call.image), known, "image"), "image", 1, strict=False)
    first, second = known.source, matched.source
    a, b = _squeezed(first), _squeezed(second)
    if a.shape != b.shape:
        raise InputError(
            f"The reference has shape {first.shape}, and the image {second.shape}. Crop one to match."
        )
    count, signal, error, worst, low, high = 0, 0.0, 0.0, 0.0, math.inf, -math.inf
    for box in boxes(a.shape):
        x, y = (source.read(box).astype(np.float64).ravel() for source in (a, b))
        if not (good := np.isfinite(x) & np.isfinite(y)).all():
            x, y = x[good], y[good]
        if x.size:
            y -= x
            count += x.size
            signal, error = signal + float(x @ x), error + float(y @ y)
            worst, low, high = max(worst, y.max(), -y.min()), min(low, x.min()), max(high, x.max())
    if count == 0:
        raise InputError(
            "No pixel is finite in both the reference and the image, so nothing can be compared."
        )
    if peak is None:
        peak = 255.0 if a.dtype == np.uint8 else float(high - low or abs(high))
    return {
        "relative_error": math.sqrt(error / signal) if signal else math.inf if error else 0.0,
        "snr": _decibels(signal, error),
        "psnr": _decibels(count * peak**2, error),
        "rmse": math.sqrt(error / count),
        "max_error": float(worst),
        "peak": peak,
        "pixels": count,
        "skipped": math.prod(a.shape) - count,
    }


def _squeezed(source: Source) -> Source:
    if math.prod(source.shape) == 1:
        return plane(source, (*[0] * (len(source.shape) - 1), None))
    return plane(source, tuple(0 if n == 1 else None for n in source.shape))


def _decibels(signal: float, error: float) -> float:
    return math.inf if error == 0 else 10 * math.log10(signal / error) if signal else -math.inf
