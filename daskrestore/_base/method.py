"""What every method in the catalogue has, be it a model, a solver, a prior, a denoiser or a decoder."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from .boxes import Box, Shape
from .options import options_of

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True)
class Footprint:
    """What a method asks of memory and of the tiling. That of methods which run together is the sum."""

    peak_arrays: float = 0  # image-sized arrays held at the peak of a step, the data among them
    state_arrays: float = 0  # how many of those a checkpoint holds
    halo: Shape = ()  # by how much a tile with its halo is longer, along each axis
    align: int = 1  # cuts between tiles must lie at multiples of this

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(
            self.peak_arrays + other.peak_arrays,
            self.state_arrays + other.state_arrays,
            tuple(map(max, zip_longest(self.halo, other.halo, fillvalue=0))),
            math.lcm(self.align, other.align),
        )

    def __mul__(self, factor: float) -> "Footprint":
        """For arrays of so many times the image's size."""
        return replace(self, peak_arrays=factor * self.peak_arrays, state_arrays=factor * self.state_arrays)


@dataclass(frozen=True)
class Workload:
    """A footprint on one plane: what the planner fits into the resources."""

    shape: Shape
    dtype: "np.dtype[Any]"
    footprint: Footprint

    @property
    def halo(self) -> Shape:
        return self.footprint.halo or (0,) * len(self.shape)

    @property
    def array_bytes(self) -> int:
        return math.prod(n + h for n, h in zip(self.shape, self.halo, strict=True)) * self.dtype.itemsize

    @property
    def peak_bytes(self) -> int:
        return math.ceil(self.footprint.peak_arrays * self.array_bytes)


@dataclass(frozen=True)
class Reach:
    """What a part of a plane needs, to come out as it would within the whole."""

    margin: Shape  # pixels that are solved with it, on either side along each axis
    lattice: int = 1  # with its margin, it must begin at multiples of this
    local: bool = True  # if not, the method depends on sums over the image, and no margin is enough

    def around(self, box: Box, shape: Shape) -> Box:
        """What is solved for a box of a plane of this shape."""
        return tuple(
            slice(max((span.start - margin) // self.lattice * self.lattice, 0), min(span.stop + margin, n))
            for span, margin, n in zip(box, self.margin, shape, strict=True)
        )


@dataclass(frozen=True)
class Limits:
    """The user's: `iterations` alone runs so many steps, and with `tol` whichever comes first."""

    iterations: int | None = None
    tol: float | None = None

    def __bool__(self) -> bool:
        return self.iterations is not None or self.tol is not None


class Method:
    """The constructor's keywords that have a default are the user's `options`."""

    footprint = Footprint()
    local = False  # whether a pixel of its result depends only on the data nearby
    joins_colours = False  # whether it can restore the three colours of a picture together

    @classmethod
    def options(cls) -> set[str]:
        return options_of(cls)

    @classmethod
    def create(cls, *context: Any, **options: Any) -> Any:
        """An instance for a problem. A method may answer with a variant that suits the problem better."""
        return cls(*context, **options)

    @classmethod
    def footprint_with(cls, **options: Any) -> Footprint:
        """For a method that cannot be created until the pixels are loaded, as a solver cannot."""
        return cls.footprint


@dataclass(frozen=True)
class Configured:
    """A method with the user's options for it. Call it with what the method works on."""

    name: str
    kind: type[Method]
    options: Mapping[str, Any]

    def __call__(self, *context: Any) -> Any:
        return self.kind.create(*context, **self.options)

    @property
    def footprint(self) -> Footprint:
        return self.kind.footprint_with(**self.options)
