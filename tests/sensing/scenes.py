"""Generated images, and a reader of archives that uses only zarr and the format's page."""

import numpy as np
import scipy.fft
import zarr


def scene(rows=96, columns=80):
    """Smooth shading, a disc, a bar and a patch of stripes."""
    y, x = np.mgrid[:rows, :columns]
    disc = np.hypot(y - 0.4 * rows, x - 0.45 * columns) < 0.25 * min(rows, columns)
    stripes = (y > 0.7 * rows) * np.sin(0.9 * x + 0.3 * y)
    return (
        100
        + 30 * np.sin(y / 17) * np.cos(x / 23)
        + 60 * disc
        - 40 * (abs(x - 0.8 * columns) < 4)
        + 12 * stripes
    )


def cusp(n=1024):
    return np.sqrt(abs(np.arange(1, n + 1) / n - 0.37))


def snr(result, truth):
    truth = np.asarray(truth, float)
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(np.asarray(result, float) - truth))


def group_of(archive, name="image"):
    root = zarr.open_group(archive, mode="r")
    return root, root["images/" + root.attrs["daskrestore_archive"]["images"][name]["group"]]


def block_matrix(operator, shape):
    """The matrix that measures a block of a shape."""
    block, m = operator.attrs["block"], operator.attrs["measurements"]
    inside = np.all(np.indices(block).reshape(len(block), -1) < np.array(shape)[:, None], axis=0)
    k, rank = int(inside.sum()), np.cumsum(inside) - 1
    count = max(-(-m * k // inside.size), min(m, k, 16))
    if operator.attrs["kind"] != "scrambled":
        rows = operator["matrix"][:][:count, inside]
        return rows if inside.all() else np.linalg.solve(np.linalg.cholesky(rows @ rows.T), rows)
    order, ranking = (rank[at[inside[at]]] for at in (operator["order"][:], operator["ranking"][:]))
    shuffled = np.eye(k)[:, order].reshape(k, *shape)
    return (
        scipy.fft.dctn(shuffled, axes=range(1, 1 + len(shape)), norm="ortho").reshape(k, k).T[ranking[:count]]
    )


def blocks(archive, name="image", plane=0):
    """Each block's pixels, as an index, with its matrix, its measurements and their quantiser's step."""
    root, group = group_of(archive, name)
    about, stored = group.attrs, group["measurements"][plane]
    operator, shape = (
        root["operators/" + about["operator"]["group"]],
        [about["shape"][a] for a in about["axes"]],
    )
    scales, matrices = about["bits"] and group["scales"][plane], {}
    for at in np.ndindex(stored.shape[:-1]):
        box = tuple(
            slice(i * b, min(i * b + b, n))
            for i, b, n in zip(at, operator.attrs["block"], shape, strict=True)
        )
        sides = tuple(span.stop - span.start for span in box)
        if sides not in matrices:
            matrices[sides] = block_matrix(operator, sides)
        Phi = matrices[sides]
        y, step = stored[at][: len(Phi)].astype(float), 0.0
        if about["bits"]:
            mean, step = scales[at]
            y = mean * Phi.sum(axis=1) + step * (y - (2 ** about["bits"] - 1) / 2)
        yield box, Phi, y, step


def misfit(archive, pixels, **which):
    """The largest difference between an image's measurements and the archive's, over the largest of those."""
    pairs = [(Phi @ np.asarray(pixels)[box].ravel(), y) for box, Phi, y, _ in blocks(archive, **which)]
    return max(abs(ours - y).max() for ours, y in pairs) / max(abs(y).max() for _, y in pairs)
