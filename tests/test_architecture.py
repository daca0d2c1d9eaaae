"""Imports point downwards and form no circle, names are unique, and the public surface changes only on purpose."""

import ast
import graphlib
import re
from collections import Counter, defaultdict
from pathlib import Path

import daskrestore as dr
from daskrestore._api.catalogue import CATALOGUE

PACKAGE = Path(dr.__file__).parent
LAYERS = """
    _version _base _io _tiles _kernels _psf _simulation _operators _objectives _denoisers _solvers _sensing
    _data _estimate _models _run _report _api _cli
""".split()  # noqa: SIM905  (lowest first)

TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path,
        ast.parse(path.read_text()),
    )
    for path in PACKAGE.rglob("*.py")
}
MODULES = [name for name in TREES if name not in ("daskrestore", "daskrestore.__main__")]
DOTTED = re.compile(r"(?:daskrestore\.|\.+)?(_\w+(?:\.\w+)*)(?::(\w+))?")


def layer(name):
    return name.split(".")[1]


def imports(module):
    """The dotted name of all that a module imports: at its top, inside a function, or by a string."""
    path, tree = TREES[module]
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level]] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            named = DOTTED.fullmatch(node.value)
            if named and f"daskrestore.{named[1]}" in MODULES:
                yield ".".join(filter(None, ["daskrestore", *named.groups()]))


def own_imports(module):
    return [name for name in imports(module) if name.startswith("daskrestore.")]


def home(name):
    """The module that a dotted name is, or lies in."""
    return name if name in TREES else home(name.rpartition(".")[0])


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def test_imports_by_string_are_seen():
    seen = set(own_imports("daskrestore._api.catalogue"))
    assert {f"daskrestore.{entry.home.replace(':', '.')}" for entry in CATALOGUE} <= seen


def test_imports_point_downwards():
    upwards = [
        (module, name)
        for module in MODULES
        for name in own_imports(module)
        if layer(name) not in LAYERS[: LAYERS.index(layer(module)) + 1]
    ]
    assert not upwards


def test_imports_form_no_circle():
    graph = {module: {home(name) for name in own_imports(module)} - {module} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_no_class_name_is_defined_twice():
    nodes = (node for _, tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_no_package_uses_the_private_attributes_of_another():
    """A subclass may use those of its base, through `self`."""
    defined, used = defaultdict(set), []
    for module in MODULES:
        for node in ast.walk(TREES[module][1]):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(layer(module))
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(layer(module))
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if isinstance(node.ctx, ast.Store):
                    defined[node.attr].add(layer(module))
                elif ast.unparse(node.value) not in ("self", "cls", "super()"):
                    used.append((module, node.attr))
    assert not [
        (module, name) for module, name in used if defined[name] and layer(module) not in defined[name]
    ]


def test_no_module_imports_a_private_name_of_another():
    private = [(module, name) for module in MODULES for name in own_imports(module) if name not in TREES]
    assert not [(module, name) for module, name in private if is_private(name.rpartition(".")[2])]


def test_the_numerics_know_nothing_of_dask():
    numerics = [module for module in MODULES if layer(module) in LAYERS[4 : LAYERS.index("_run")]]
    assert not [
        module for module in numerics for name in imports(module) if re.match(r"dask\b|distributed", name)
    ]


def test_the_public_names():
    expected = """
        Blur ClusterError Gradient InputError LiftedPoint PSF Progress RestoreWarning Result Starlet Stop
        StorageError Wavelet __version__ coadd compare convert decode deconvolve denoise encode info lasso
        measure minimize_lifted open_image project_epigraph pursue report simulate
    """
    assert sorted(dr.__all__) == expected.split()
    assert all(getattr(dr, name).__doc__ for name in dr.__all__)
    assert all(path.name.startswith("_") for path in PACKAGE.iterdir() if path.name != "py.typed")
