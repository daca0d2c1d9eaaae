"""The data as the sky's models fit it: weighted light above the sky, without what bypassed the optics."""

from dataclasses import replace

from ..._data.data_term import DataTerm
from ..._estimate.outliers import outliers
from ..._operators.forward_model import ForwardModel
from ..._tiles import Field, Value, evaluate, full, largest, smallest
from .saturation import repaired
from .statistics import SkyStatistics
from .weights import WeightedSquares


def above_sky(data: DataTerm, statistics: SkyStatistics, A: ForwardModel) -> WeightedSquares:
    """With a guess at each core that saturation has destroyed."""
    given, sky = data.loss, statistics.sky(data)
    light = given.b - (A @ sky / A.stamp.sum() if A.boundary == "zero" else sky)
    weight = full(light, (statistics.sigma / data.unit) ** -2) * given.good
    if statistics.weighted:
        assert data.known_sigma
        weight = full(light, (statistics.sigma * data.known_sigma) ** -2) * given.weight
    light = light * given.good
    guessed: Value = 0.0
    if len(light.shape) == 2:
        apart = [] if data.exposure.no_data is None else [data.piece.load(data.exposure.no_data)]
        light, weight, guessed = repaired(given.b, light, weight, data.A.stamp, *apart)
    return WeightedSquares(
        light, weight=_compact(weight), photon=statistics.photon / data.unit, guessed=guessed
    )


def _compact(weight: Field) -> Value:
    """Even weights are a number, and take no memory."""
    least, most = evaluate(smallest(weight), largest(weight))
    return float(most) if least == most else weight


def outliers_in(light: WeightedSquares, A: ForwardModel) -> Value:
    """1 at cosmic rays and hot pixels. A guessed core is no evidence."""
    return outliers(light.b, light.measured * light.weight, A.psf, light.photon)


def without(data: DataTerm, hits: Value) -> DataTerm:
    """With these outliers as bad pixels."""
    loss, kept = data.loss, 1 - hits
    weight = loss.weight * kept
    if isinstance(loss, WeightedSquares):  # whose weight alone marks them
        good = loss.good
    else:
        good = weight if loss.weight is loss.good else loss.good * kept
    return replace(data, loss=replace(loss, b=loss.b * kept, good=good, weight=weight), outliers=hits)
