"""One list from those of many pieces, with each source once.

Two pieces put a source on their border at slightly different places, so that each might claim it, or neither. They
may also part a blend differently. So each lists a fringe too, and rows of different pieces that lie close together
all come from the piece in which they lie deepest.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._base.boxes import Box
from ..._tiles import Array
from .rows import Rows

_LINK = 2.0  # pixels, within which two rows may be one source; or an extended source's size
_FRINGE = 3  # such links


def near_box(rows: Rows, box: Box) -> Rows:
    """Those in a box or in its fringe, with their depths."""
    start, stop = np.transpose([(span.start, span.stop) for span in box]) - 0.5
    rows["depth"] = np.minimum(rows["place"] - start, stop - rows["place"]).min(1)
    return rows[rows["depth"] > -_FRINGE * _links(rows)]


def joined_at_seams(pieces: Sequence[Rows]) -> Rows:
    """In the order of their places."""
    rows, owners = np.concatenate(pieces), np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    is_kept = rows["depth"] >= 0
    if len(near := np.flatnonzero(rows["depth"] < _FRINGE * _links(rows))):
        is_kept[near] = _kept(rows[near], owners[near])
    return rows[is_kept][np.lexsort(rows["place"][is_kept].T[::-1])]


def _kept(rows: Rows, owners: Array) -> Array:
    found = KDTree(rows["place"]).query_ball_point(rows["place"], _links(rows))
    first, second = (
        np.repeat(np.arange(len(rows)), list(map(len, found))),
        np.fromiter(chain(*found), np.intp),
    )
    links = sparse.coo_array((owners[first] != owners[second], (first, second))).tocsr()
    links.eliminate_zeros()
    _, groups = sparse.csgraph.connected_components(links, directed=False)
    _, parts = np.unique(np.c_[groups, owners], axis=0, return_inverse=True)
    depths = (np.bincount(parts, rows["depth"]) / np.bincount(parts))[parts]
    order = np.lexsort((-depths, groups))
    deepest = order[np.searchsorted(groups[order], groups)]
    return np.where(np.bincount(groups)[groups] > 1, owners == owners[deepest], depths >= 0)


def _links(rows: Rows) -> Array:
    return np.asarray(np.maximum(rows["size"], _LINK))
