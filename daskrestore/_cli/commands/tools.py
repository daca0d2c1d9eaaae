"""The commands that solve nothing: convert, info, compare, simulate and report."""

from typing import Any

from .base import Reply


def convert(**keywords: Any) -> Reply:
    """Write an image in the format of OUT's suffix, with its metadata."""
    from ..._api.convert import convert

    convert(**keywords)
    return _wrote(keywords["out"])


def info(**keywords: Any) -> Reply:
    """Describe an image, an archive or an unfinished run."""
    from ..._api.info import info

    return Reply(info(**keywords))


def compare(**keywords: Any) -> Reply:
    """Measure an image against a reference: relative error, SNR and PSNR."""
    from ..._api.compare import compare

    return Reply(compare(**keywords))


def simulate(**keywords: Any) -> Reply:
    """Make a field of stars and galaxies, with its truth and PSF."""
    from ..._api.simulate import simulate

    simulate(**keywords)
    return _wrote(keywords["out"])


def report(**keywords: Any) -> Reply:
    """Draw a result: before, after, normalised residual and convergence."""
    from ..._api.report import report

    return _wrote(report(**keywords))


def _wrote(out: str) -> Reply:
    return Reply({"out": out}, {"wrote": out})
