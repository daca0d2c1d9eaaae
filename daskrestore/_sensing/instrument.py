"""An instrument's matrix and measurements: arrays, sparse matrices, and the files that hold them."""

import io
import math
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.options import suggestion
from .._io import limits, store
from .._io.image import Image, package
from .._io.read.inputs import Part, naming_input, read_array, read_image, split_selector
from .._tiles import Array

_MATRIX = "sensing matrix"


def read_matrix(given: Any) -> Array:
    """The matrix, dense, with a row for each measurement."""
    found = _loaded(given, None, _MATRIX)
    matrix = np.asarray(read_array(given if found is None else found, name=_MATRIX), np.float64)
    if matrix.ndim not in (2, 3) or not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(
            f"The sensing matrix has shape {matrix.shape}. It needs finite values, not all zero, in the shape "
            "(measurements, pixels of a block) or (measurements, rows, columns)."
        )
    return matrix


def read_measurements(given: Any, hdu: Part) -> Image:
    if (found := _loaded(given, hdu, "measurements")) is None:
        return read_image(given, hdu)
    image = read_image(found)
    return replace(image, path=split_selector(given)[0], given=None) if store.is_path(given) else image


def _loaded(given: Any, hdu: Part, name: str) -> Array | None:
    """The array, if it is sparse or in a MATLAB file; None for all that the image readers take."""
    with naming_input(name, given):
        if store.is_path(given):
            path, part = split_selector(given, hdu)
            if path.lower().endswith(".mat"):
                return _dense(_matlab_variable(path, part))
            if path.lower().endswith(".npz") and part is None and _is_sparse_file(path):
                from scipy.sparse import load_npz

                with store.open_file(path) as file:
                    return _dense(load_npz(file))
        return _dense(given) if package(given) == "scipy" and hasattr(given, "toarray") else None


def _is_sparse_file(path: str) -> bool:
    with store.open_file(path) as file, zipfile.ZipFile(file) as members:
        sparse = {"format.npy", "shape.npy", "data.npy"} <= set(members.namelist())
        if sparse:
            limits.check_decoded(sum(member.file_size for member in members.infolist()), "Use smaller blocks")
        return sparse


def _dense(matrix: Any) -> Array:
    if not hasattr(matrix, "toarray"):
        return np.asarray(matrix)
    limits.check_decoded(8 * math.prod(matrix.shape), "A sparse matrix is stored dense: use smaller blocks")
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # indices out of range would be written out of bounds
    return np.asarray(matrix.toarray())


def _matlab_variable(path: str, name: str | None) -> Any:
    """The variable of that name, or the file's only matrix."""
    from scipy.io import loadmat, whosmat

    limits.check_decoded(store.size(path), "Save the variable alone")
    file = io.BytesIO(store.read_bytes(path))
    try:
        listed = whosmat(file)
    except NotImplementedError:
        raise InputError("It is in MATLAB's format 7.3. Save it with the option -v7.") from None
    shapes = {key: shape for key, shape, kind in listed if kind not in ("char", "cell", "struct", "object")}
    matrices = [key for key, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
    if name is None and len(matrices) == 1:
        (name,) = matrices
    if name not in shapes:
        cause = (
            f"It has no array {name!r}.{suggestion(name, shapes)}"
            if name
            else f"It has {len(matrices)} matrices."
        )
        raise InputError(f"{cause} Name one in brackets after the path, of: {', '.join(shapes) or 'none'}.")
    limits.check_decoded(8 * math.prod(shapes[name]), "Use smaller blocks")
    return loadmat(file, variable_names=[name])[name]
