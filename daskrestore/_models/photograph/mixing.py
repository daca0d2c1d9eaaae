"""Whether three channels are the colours of one picture, and how to mix them for a filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._data.exposure import Exposure
from ..._estimate.noise_pca import white_noise
from ..._solvers.rounds import FilteredRounds
from ..._tiles import Array, full, sample

_SAMPLE, _SIDE = 1 << 18, 128  # pixels in all, and along the side of a patch
_BIN = 4  # pixels along each axis that are averaged, so that noise does not hide the details
_ALIKE = 0.5  # the mean correlation of the details: about 0.9 in photographs, and 0 for unrelated stains


def are_alike(colours: Sequence[Exposure]) -> bool:
    """Whether these planes share their details. Even rows are compared with odd ones, whose noise is another."""
    boxes = [box for box, _ in colours[0].sample(_SAMPLE, _SIDE)]
    patches = [np.stack([colour.good_pixels.read(box) for colour in colours]) for box in boxes]
    count = len(colours)
    covariance = _covariance([np.concatenate([b[:, :-1:2], b[:, 1::2]]) for b in patches])[:count, count:]
    sizes, pairs = np.sqrt(np.maximum(np.diag(covariance), 0)), ~np.eye(count, dtype=bool)
    return bool(sizes.all() and (covariance / sizes / sizes[:, None])[pairs].mean() > _ALIKE)


def mixing(solvers: Sequence[FilteredRounds[Any]], pixels: int, side: int) -> dict[str, list[list[float]]]:
    """A `ColourTransform`'s matrices: the principal components of the details, once their noise is even.

    Cameras and JPEG correlate the colours' noise, so each component's share of it is measured, on a sample of
    so many `pixels`. None counts as less than even, since the noise of the hues has only moved to low frequencies.
    """
    sigmas = np.array([solver.sigma for solver in solvers])
    if not sigmas.all():
        return dict.fromkeys(("forward", "back", "variances"), np.eye(len(solvers)).tolist())
    scales = sigmas.min() / sigmas
    good = full(solvers[0].loss.b, 1)
    for solver in solvers:
        good = good * solver.loss.good
    *colours, goods = sample(good, *(solver.loss.b for solver in solvers), good, pixels=pixels, side=side)
    patches = [np.stack(each) * scales[:, None, None] for each in zip(*colours, strict=True)]
    pieces = list(zip(patches, goods, strict=True))
    rotation = np.linalg.eigh(_covariance([np.where(seen, b, np.nan) for b, seen in pieces]))[1].T
    noise = np.square(
        [white_noise([(np.tensordot(row, b, 1), seen) for b, seen in pieces]) for row in rotation]
    )
    shares = np.maximum(noise / noise.mean(), 1) if noise.any() else np.ones(len(solvers))
    forward = rotation * scales
    return {
        "forward": forward.tolist(),
        "back": (rotation / scales).T.tolist(),
        "variances": (shares[:, None] * forward**2).tolist(),
    }


def _covariance(patches: Sequence[Array]) -> Array:
    """Of the steps between neighbouring bins, in patches whose first axis is the colours'. NaN is left out."""
    steps = []
    for patch in patches:
        colours, rows, columns = len(patch), *(n // _BIN for n in patch.shape[1:])
        cut = patch[:, : rows * _BIN, : columns * _BIN].reshape(colours, rows, _BIN, columns, _BIN)
        good = np.isfinite(cut).all(0)
        with np.errstate(invalid="ignore"):
            bins = np.where(good, cut, 0).sum((2, 4)) / good.sum((1, 3))
        steps += [np.diff(bins, axis=axis).reshape(colours, -1) for axis in (1, 2)]
    details = np.concatenate(steps, axis=1)
    details = details[:, np.isfinite(details).all(0)]
    return np.asarray(details @ details.T)
