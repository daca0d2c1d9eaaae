"""The `demo` command."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from .._base.errors import InputError
from .commands import FUNCTION_COMMANDS

_MARK = ".daskrestore-demo"
_FWHM, _TARGET = 5, 2


def demo(folder: Annotated[Path, Parameter(help="Where to put its files.")] = Path("demo"), /) -> int:
    """Simulate a blurred field, restore it, and draw both. Needs no download."""
    from .._api.compare import compare
    from .._api.simulate import simulate
    from .._io import store
    from .._report.figure import before_after_png

    field, restored, picture = (
        str(folder / name) for name in ("field.zarr", "restored.zarr", "before_after.png")
    )
    if not (folder / _MARK).exists() and (taken := list(filter(store.exists, (field, restored, picture)))):
        raise InputError(f"{taken[0]} exists, and is not from an earlier demo. Choose another folder.")
    simulate(field, 512, fwhm=_FWHM, subpixel=True, target_fwhm=_TARGET, overwrite=True)
    store.write_bytes(str(folder / _MARK), b"")
    flags = f"--psf '{field}[psf]' --target-fwhm {_TARGET}"
    print(f"Simulated {field}. Running: daskrestore deconvolve {field} {restored} {flags}\n")
    given = {
        "image": field,
        "out": restored,
        "psf": [f"{field}[psf]"],
        "target_fwhm": _TARGET,
        "overwrite": True,
    }
    if failure := FUNCTION_COMMANDS["deconvolve"].main(given):
        return failure
    store.write_bytes(picture, before_after_png(field, restored, f"{field}[truth]"))
    print(f"\n{'':<9} relative error  SNR (dB)  PSNR (dB)")
    for name, image in (("blurred", field), ("restored", restored)):
        errors = compare(f"{field}[truth]", image)
        print(f"{name:<9} {errors['relative_error']:14.3f}  {errors['snr']:8.1f}  {errors['psnr']:9.1f}")
    print(f"\nThe picture is {picture}")
    return 0
