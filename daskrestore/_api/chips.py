"""`hdu="all"`: restore each science extension of a FITS file, and keep the file's layout."""

import io
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from typing import IO, Any, TypeVar

import numpy as np

from .._base.boxes import whole
from .._base.errors import InputError
from .._io import formats, store, workspace
from .._io.image import Image, jsonable, package, without
from .._io.read.identity import version_of
from .._io.read.inputs import are_slices, read_image, split_selector
from .._io.read.patterns import is_pattern
from .._run.options import RunOptions
from .._run.planner import Plan
from .._run.products import Products
from .._run.result import Result
from .._run.summary import total_counts
from .._solvers.state import Stop
from .._tiles.transfer import checksum
from .arguments import RestoreOptions

A = TypeVar("A", bound=RestoreOptions)

# These leave the result as it is.
_HOW_TO_RUN = {*RunOptions.by_name(), "lazy"} - {"iterations", "tol", "dtype"}
_FIGURES = ("iterations", "products", "residual_norm", "seconds", "stop_rule", "chosen")


def means_all(hdu: object) -> bool:
    return isinstance(hdu, str) and hdu == "all"


def each_chip(command: str, restore: Callable[[A], Result], call: A) -> Result:
    """Restore each chip. Each of the result's extras is a tuple, with an HDU for each chip."""

    def verb(**arguments: Any) -> Result:
        return restore(replace(call, **arguments))

    options, arguments, image = RunOptions.among(call), vars(call), call.image
    if arguments["region"] is not None:
        raise InputError("A region is a part of one extension. Name that as hdu, in place of 'all'.")
    if call.lazy:
        raise InputError("hdu='all' gives a FITS file, which cannot be lazy. Make a call for each extension.")
    if package(image) == "astropy" and hasattr(image, "index_of"):
        image.writeto(held := io.BytesIO(), output_verify="ignore")
        original: Callable[[], IO[bytes]] = partial(io.BytesIO, held.getvalue())
    elif store.is_path(image) and not are_slices(image) and read_image(image, name="file").format == "fits":
        original = partial(store.open_file, split_selector(image, "all")[0])
    else:
        raise InputError(
            "hdu='all' takes the science extensions of a FITS file or of an HDUList. Leave it out."
        )
    fits = formats.module("fits")
    chips = fits.science_hdus(original())
    calls = {index: arguments | {"hdu": index} for index in chips}
    if isinstance(psfs := arguments.get("psf"), list | tuple) and len(psfs) == len(chips) > 1:
        calls = {index: calls[index] | {"psf": psf} for index, psf in zip(chips, psfs, strict=True)}

    checked = vars(call.checked())
    products = Products(
        **{each.name: checked[each.name] for each in fields(Products) if each.name in checked}
    )
    request = {name: _briefly(value) for name, value in arguments.items() if name not in _HOW_TO_RUN}
    if "extras" in request:  # in their plain form; a job file's default seed may be meant for another command
        request |= {"extras": list(products.extras), "seed": products.seed if products.samples else 0}
    provenance = jsonable({"command": command, "request": request})
    output = None
    if options.out is not None:
        inputs = [each for name in request if name != "extras" for each in _listed(arguments[name])]
        output = options.output(options.out, inputs)
        if output.format != "fits":
            raise InputError(
                f"Only FITS holds a file's extensions, and {output.path} is not. End it with .fits."
            )
    if output is None or options.dry_run:
        results = _in_turn(
            verb, {k: call | {"out": None, "resume": False} for k, call in calls.items()}, options
        )
        if results[-1].image is None:
            return _merged(results)
        by_chip = [
            _as_images(read_image(image, index), result, products, provenance)
            for index, result in zip(chips, results, strict=True)
        ]
        restored = {index: arrays["image"] for index, arrays in zip(chips, by_chip, strict=True)}
        extras = {name: [arrays[name] for arrays in by_chip] for name in products.beside_the_image}
        fits.write_like(held := io.BytesIO(), original(), restored, "", extras)
        return _with_hdus(_merged(results), fits.opened(io.BytesIO(held.getvalue())), products, len(chips))

    if output.reuse(_as_recorded(provenance, call, output.provenance() or {}), "was made otherwise"):
        stored = (output.provenance() or {})["all_chips"]
        plan = Plan(**stored["plan"] | {key: tuple(stored["plan"][key]) for key in ("shape", "tile")})
        result = Result(None, Stop[stored["stop"]], plan, **{k: stored[k] for k in _FIGURES})
        return _with_hdus(result, fits.opened(output.path), products, len(chips))
    with output:
        # Finished chips wait among the checkpoints, so that a run that is cut short keeps them.
        places = {k: store.join(output.workspace, workspace.CHECKPOINTS, f"hdu{k}.zarr") for k in chips}
        calls = {k: call | {"out": places[k], "resume": True} for k, call in calls.items()}
        if (result := _merged(_in_turn(verb, calls, options))).image is None:
            return result
        figures = {"stop": result.stop.name, "plan": asdict(result.plan)} | {
            k: getattr(result, k) for k in _FIGURES
        }
        figures["chosen"] = {name: value for name, value in result.chosen.items() if name != "psf"}
        restored = {index: read_image(place, name="result") for index, place in places.items()}
        for index, chip in restored.items():
            restored[index] = replace(
                chip, provenance=(chip.provenance or {}) | provenance | {"all_chips": figures}
            )
        extras = {
            name: [read_image(place, name, name=name) for place in places.values()]
            for name in products.beside_the_image
        }
        output.commit_file(lambda file: fits.write_like(file, original(), restored, output.path, extras))
    return _with_hdus(result, fits.opened(output.path), products, len(chips))


def _as_recorded(
    provenance: dict[str, Any], call: RestoreOptions, found: Mapping[str, Any]
) -> dict[str, Any]:
    """Without the defaults of any arguments that the release which wrote an output did not have."""
    declared, request = call.by_name(), provenance["request"]
    unknown = request.keys() - found.get("request", request).keys()
    unused = {name for name in unknown if request[name] == _briefly(declared[name].parameter.default)}
    return provenance | {"request": without(request, *unused)}


def _with_hdus(result: Result, hdus: Any, products: Products, chips: int) -> Result:
    """The result, with the file that was made of it. An extra's HDUs follow any of the input's like them."""
    extras = {}
    for name in products.beside_the_image:
        own = [hdu for hdu in hdus if re.fullmatch(f"(DR_)*{name.upper()}", hdu.name)]
        extras[name] = tuple(own[-chips:])
    return replace(result, image=hdus, extras=extras)


def _in_turn(
    verb: Callable[..., Result], calls: Mapping[int, dict[str, Any]], options: RunOptions
) -> list[Result]:
    """The results, up to the first that did not finish. All share the one time limit."""
    results, start = [], time.monotonic()
    for call in calls.values():
        left = None if options.time_limit is None else max(options.time_limit - (time.monotonic() - start), 0)
        results.append(result := verb(**call | {"time_limit": left}))
        if result.image is None and not options.dry_run:
            break
    return results


def _merged(results: Sequence[Result]) -> Result:
    """As for the planes of one image: the least happy stop, the sums, and a tuple where choices differ."""
    worst = max(results, key=lambda each: (each.image is None, each.stop.severity))
    chosen = {
        name: [each.chosen.get(name) for each in results] for result in results for name in result.chosen
    }
    return replace(
        worst,
        iterations=max(each.iterations for each in results),
        products=sum(each.products for each in results),
        residual_norm=float(np.linalg.norm([each.residual_norm for each in results])),
        seconds=sum(each.seconds for each in results),
        history=tuple(step for each in results for step in each.history),
        chosen={
            name: each[0] if all(_briefly(v) == _briefly(each[0]) for v in each) else tuple(each)
            for name, each in chosen.items()
        }
        | total_counts([each.chosen for each in results]),
        extras={},
        _picture=None,
        _timing=None,
    )


def _as_images(
    chip: Image, result: Result, products: Products, provenance: dict[str, Any]
) -> dict[str, Image]:
    """A chip's arrays, each with its header."""
    from .._io.metadata.fits_header import attributes_after_run

    images = {name: read_image(array) for name, array in {"image": result.image, **result.extras}.items()}
    axes = [axis for axis, n in enumerate(images["image"].shape) if n != chip.shape[axis]]
    for name, described in products.described(chip, axes).items():
        images[name] = replace(described, source=images[name].source)
    own = images["image"]
    attrs = attributes_after_run(own, provenance) if "fits_header" in own.attrs else own.attrs
    return images | {"image": replace(own, attrs=attrs, provenance=provenance)}


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _briefly(value: Any) -> Any:
    """What tells an argument from another: a file's stamp, an array's checksum, or the value itself."""
    if store.is_path(value) and value:
        path, part = split_selector(value)
        is_there = store.exists(path) or store.is_folder(path) or is_pattern(path)
        return [store.redacted(path), part, version_of(path, part)] if is_there else str(value)
    if isinstance(value, Mapping):
        return {name: _briefly(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_briefly(each) for each in value]
    if hasattr(value, "is_image"):  # an HDU
        return _briefly(value.data)
    if getattr(value, "shape", ()) and np.dtype(getattr(value, "dtype", float)).kind in "biuf":
        source = read_image(value, name="input").source
        return f"array {source.shape} {checksum(source.read(whole(source.shape))):08x}"
    return jsonable(value)
