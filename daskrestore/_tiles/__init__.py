"""Tiled fields, and all that runs them. The layers above import from here what they compute with."""

from .._io.source import Array
from .executor import Executor, ThreadExecutor
from .field import (
    Field,
    Reduction,
    Value,
    clip,
    collect,
    dot,
    evaluate,
    everywhere,
    exp,
    flags_or_zero,
    full,
    halo,
    isfinite,
    largest,
    log,
    log1p,
    map_tiles,
    maximum,
    minimum,
    norm,
    smallest,
    sqrt,
    square,
    submit,
    total,
    where,
)
from .layout import Layout, even_tile
from .sample import hasty, sample, sample_boxes
from .transfer import astype, crop, gather, generate, load, store, visit
from .window import Window
