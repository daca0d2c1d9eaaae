"""Imports point downwards, and the public surface changes only on purpose."""

import ast
from pathlib import Path

import daskrestore as dr

PACKAGE = Path(dr.__file__).parent
LAYERS = ["_io", "_engine", "_psf", "_operators", "_objectives", "_solvers", "_api", "_cli"]  # lowest first


def imports(path):
    """The absolute name of all that a module imports, at its top or inside a function."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level]] if node.level else []
            yield from (
                [*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names
            )


def modules():
    for path in PACKAGE.rglob("*.py"):
        if path.parent != PACKAGE or not path.name.startswith("__"):
            yield path, path.relative_to(PACKAGE).parts[0]


def test_imports_point_downwards():
    def height(name):
        return LAYERS.index(name) if name in LAYERS else -1

    upwards = [
        (str(path), ".".join(name))
        for path, layer in modules()
        for name in imports(path)
        if name[0] == "daskrestore" and height(name[1]) > height(layer)
    ]
    assert not upwards


def test_the_numerics_know_nothing_of_dask():
    numerics = [
        path for path, layer in modules() if layer in ("_psf", "_operators", "_objectives", "_solvers")
    ]
    assert not [path for path in numerics for name in imports(path) if name[0] in ("dask", "distributed")]


def test_the_public_names():
    expected = """
        Blur ClusterError Gradient InputError LiftedPoint PSF Progress RestoreWarning Result Starlet Stop
        StorageError Wavelet __version__ compare convert decode deconvolve denoise encode info lasso
        minimize_lifted open_image project_epigraph pursue report simulate
    """
    assert sorted(dr.__all__) == expected.split()
    assert all(getattr(dr, name).__doc__ for name in dr.__all__)
    assert all(path.name.startswith("_") for path in PACKAGE.iterdir() if path.name != "py.typed")


def test_no_module_imports_a_private_name_of_another():
    def is_private(name):
        return name[0] == "daskrestore" and len(name) > 2 and name[-1][0] == "_" and name[-1][-1] != "_"

    assert not [(str(path), name) for path, _ in modules() for name in imports(path) if is_private(name)]
