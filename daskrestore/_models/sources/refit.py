"""The fluxes of all stars at once, by least squares with no penalty and no bound, on a ground that is free too.

The scene's thresholds take a little from every faint source, and its sky is never let far down. Neither holds
here, so a flux is unbiased, and that of empty sky is as often negative as positive.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..._kernels.stars.interpolation import interpolate
from ..._tiles import Array
from .solved import SolvedSky

_SPACING = 8.0  # resolutions, between the ground's nodes; it then adds a few percent to a flux's variance
_STEPS = 8  # of conjugate gradients
RIDGE = 1e-4  # of a flux's own curvature, which settles those of two stars at one place


def refitted(sky: SolvedSky, places: Array, residual: Array, normal: sparse.sparray) -> tuple[Array, Array]:
    """The change of each star's flux, and the residual that is then left.

    `normal` is the normal matrix of the stars' cores, whose factors precondition that of their whole images.
    """
    down, across = (_linear_splines(n, _SPACING * sky.search.profile.width, residual) for n in residual.shape)
    nodes, count = (down.shape[1], across.shape[1]), len(places)
    on_scene = np.c_[places + sky.A.margin, np.zeros(count)]
    factors = splu(sparse.csc_array(normal), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    seen = (down.T @ sky.weight @ across).ravel()

    def forward(x: Array) -> Array:
        ground = down @ (x[count:].reshape(nodes).astype(residual.dtype) @ across.T)
        return np.asarray(sky.image_of(places, x[:count]) + ground)

    def adjoint(pixels: Array) -> Array:
        weighted = pixels * sky.weight
        return np.r_[interpolate(on_scene, sky.matched(weighted)), (down.T @ weighted @ across).ravel()]

    def operator(product: object) -> LinearOperator:
        return LinearOperator((count + seen.size,) * 2, product, dtype=float)

    damping = np.r_[RIDGE * normal.diagonal(), np.zeros(seen.size)]
    hessian = operator(lambda x: adjoint(forward(x)) + damping * x)
    inverse = operator(lambda x: np.r_[factors.solve(x[:count]), x[count:] / np.where(seen, seen, np.inf)])
    step, _ = cg(hessian, adjoint(residual), rtol=1e-6, maxiter=_STEPS, M=inverse)
    return step[:count], residual - forward(step)


def _linear_splines(length: int, spacing: float, like: Array) -> sparse.csr_array:
    """A row for each pixel, and a column for each node."""
    count = math.ceil(length / spacing)
    node, share = np.divmod((np.arange(length) + 0.5) * (count / length), 1)
    at = np.tile(np.arange(length), 2), np.r_[node, node + 1].astype(int)
    return sparse.csr_array((np.r_[1 - share, share].astype(like.dtype), at), (length, count + 1))
