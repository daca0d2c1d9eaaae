"""Where on the sky a plane lies, kept as text until it is asked for."""

from dataclasses import dataclass
from typing import Any

from .._base.caching import cached_property
from .._base.errors import InputError
from .._io.image import Image


@dataclass(frozen=True)
class LazyWCS:
    """The celestial WCS of a FITS header. It can be pickled, and astropy parses it only on first use."""

    header: str
    tables: str  # the HDUs of its distortions, in base64
    axes: tuple[int, ...]  # FITS's numbers for the plane's columns and rows

    @classmethod
    def of(cls, image: Image, axes: tuple[int, ...]) -> "LazyWCS | None":
        """That of the planes along two celestial axes, if the image's header describes those."""
        numbers, header = tuple(image.ndim - axis for axis in reversed(axes)), image.header
        if not all(f"CTYPE{number}" in header for number in numbers):
            return None
        return cls(image.attrs["fits_header"], image.attrs.get("fits_wcs_tables", ""), numbers)

    @cached_property
    def parsed(self) -> Any:
        """An `astropy.wcs.WCS` of two axes, with its distortions, whose x is the plane's column."""
        from astropy.io import fits
        from astropy.wcs import WCS

        from .._io.metadata.fits_header import lenient, table_hdus

        with lenient(), table_hdus(self.tables) as hdus:
            try:
                return WCS(fits.Header.fromstring(self.header), hdus, naxis=list(self.axes))
            except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some faults as the last
                cause = " ".join(str(error).split())
                raise InputError(f"The image's WCS cannot be used: {cause} Correct its header.") from error
