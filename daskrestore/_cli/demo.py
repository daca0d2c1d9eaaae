"""The `demo` command."""

import shlex
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from .._base.errors import InputError
from .commands import TERMINAL_COMMANDS
from .parser import parser_of

_MARK = ".daskrestore-demo"
_NAMES = "night", "scene.fits", "sources.fits", "before_after.png", "sources.report.png"
_EXPOSURES, _ROWS = 4, 6


def demo(folder: Annotated[Path, Parameter(help="Where to put its files.")] = Path("demo"), /) -> int:
    """Simulate exposures, restore their scene, and list its sources with errors. Needs no download."""
    from .._api.compare import compare
    from .._io import store
    from .._report.figure import before_after_png

    night, scene, sources, picture, chart = paths = [str(folder / name) for name in _NAMES]
    if not (folder / _MARK).exists() and (taken := list(filter(store.exists, paths))):
        raise InputError(f"{taken[0]} exists, and is not from an earlier demo. Choose another folder.")
    store.write_bytes(str(folder / _MARK), b"")
    exposures, truth = f"{night}/*.fits", f"{night}/truth.zarr"
    inputs = ["--psf", f"{exposures}[psf]", "--grid", truth]
    sky = f"--exposures {_EXPOSURES} --shape 256 --fwhm 4 --sky 200 --subpixel --target-fwhm 2".split()
    execute = parser_of(TERMINAL_COMMANDS)
    print("The first run compiles the kernels, which takes a minute or two.")
    for command in (
        ["simulate", night, *sky],
        ["coadd", exposures, scene, *inputs, "--target-fwhm", "2", "--extras", "stack"],
        ["measure", exposures, sources, *inputs],
        ["report", sources, "--image", scene],
    ):
        print(f"\n$ daskrestore {shlex.join(command)}", flush=True)
        if failure := execute([*command, "--overwrite"]):
            return int(failure)
    stack = f"{scene}[stack]"
    store.write_bytes(picture, before_after_png(stack, scene, truth))
    print(f"\n{'':<9} relative error  SNR (dB)  PSNR (dB)")
    for name, image in (("stack", stack), ("restored", scene)):
        errors = compare(truth, image)
        print(f"{name:<9} {errors['relative_error']:14.3f}  {errors['snr']:8.1f}  {errors['psnr']:9.1f}")
    print(f"\n{_brightest(sources)}\n\nThe table is {sources}, and the pictures are {picture} and {chart}")
    return 0


def _brightest(path: str) -> str:
    """The first rows by flux of those that have no flag."""
    from .._io.write.table_output import stored_table

    table = stored_table(path)
    table = table[table["flags"] == 0]["id", "kind", "y", "y_err", "x", "x_err", "flux", "flux_err"]
    table.sort("flux", reverse=True)
    for name in table.colnames[2:]:
        table[name].format = ".0f" if name.startswith("flux") else ".3f"
    return "\n".join(table[:_ROWS].pformat(max_lines=-1, max_width=-1))
