"""Point-spread functions: given, modelled, or measured from an image's stars."""

from .models import target_kernel
from .psf import PSF, mean_stamp
from .spec import as_psf

__all__ = ["PSF", "as_psf", "mean_stamp", "target_kernel"]
