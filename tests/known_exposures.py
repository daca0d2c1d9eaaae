"""Exposures of a known list of stars, drawn through astropy's WCS and with nothing of ours."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

PIXEL = 0.2 / 3600


def header(shape, size=1.0, angle=0.0, centre=(0.0, 0.0), flip=False, distortion=None, bend=2e-5):
    """`centre` is where its middle lies, in rows and columns from that of `header(shape)`."""
    cos, sin = np.cos(angle), np.sin(angle)
    turn = size * np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if flip else 1, 1])
    cards = {"NAXIS": 2, "NAXIS1": shape[1], "NAXIS2": shape[0], "CRVAL1": 150.1, "CRVAL2": 62.2}
    middle = np.add(shape[::-1], 1) / 2 - np.linalg.solve(turn, centre[::-1])
    cards |= {"CRPIX1": middle[0], "CRPIX2": middle[1]}
    cards |= {
        f"CD{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(np.diag([-PIXEL, PIXEL]) @ turn)
    }
    projection = {None: "TAN", "SIP": "TAN-SIP", "TPV": "TPV"}[distortion]
    cards |= {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"}
    if distortion == "SIP":
        cards |= {"A_ORDER": 3, "B_ORDER": 3, "A_0_2": bend, "A_3_0": bend / 300, "B_2_0": -bend}
    if distortion == "TPV":
        cards |= {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_6": bend / PIXEL, "PV2_6": -bend / PIXEL}
        cards |= {"PV1_7": bend / 300 / PIXEL**2}
    return fits.Header(cards)


def mapped(source, target, places):
    """Rows and columns under one header, as those under another."""
    world = WCS(source).all_pix2world(np.reshape(places, (-1, 2))[:, ::-1], 0)
    return WCS(target).all_world2pix(world, 0, tolerance=1e-7)[:, ::-1].reshape(np.shape(places))


def moffat(fwhm, y, x):
    """Of unit flux, with beta = 4."""
    alpha = fwhm / 2 / np.sqrt(2**0.25 - 1)
    return 3 / np.pi / alpha**2 * (1 + (x * x + y * y) / alpha**2) ** -4


def stamp(fwhm, oversampling=1):
    reach = oversampling * int(4 * fwhm)
    profile = moffat(fwhm, *np.mgrid[-reach : reach + 1, -reach : reach + 1] / oversampling)
    return profile / profile.sum()


def on_pixels(fwhm, y, x):
    """Below 2 pixels, the profile is that of the optics, and is summed over each pixel."""
    steps = (np.arange(5) - 2) / 5 if fwhm < 2 else [0]
    return np.mean([moffat(fwhm, y + down, x + across) for down in steps for across in steps], 0)


@dataclass
class Stars:
    grid: fits.Header
    places: np.ndarray
    fluxes: np.ndarray
    rng: np.random.Generator

    @classmethod
    def scattered(cls, shape=(128, 128), seed=0, spacing=18, fluxes=(300, 30_000)):
        """One in each cell of a lattice, so that none is blended."""
        rng = np.random.default_rng(seed)
        places = (
            np.mgrid[spacing / 2 : shape[0] - 6 : spacing, spacing / 2 : shape[1] - 6 : spacing]
            .reshape(2, -1)
            .T
        )
        places += rng.uniform(-0.2, 0.2, places.shape) * spacing
        return cls(header(shape), places, np.exp(rng.uniform(*np.log(fluxes), len(places))), rng)

    def exposure(self, cards=None, fwhm=3.5, scale=1.0, sky=100.0, noise=2.0, shift=(0.0, 0.0)):
        """Its stars lie `shift` off where its header has them. `fwhm` may be a function of y and x."""
        cards = self.grid if cards is None else cards
        light = np.zeros((cards["NAXIS2"], cards["NAXIS1"]))
        for place, flux in zip(mapped(self.grid, cards, self.places) + shift, self.fluxes, strict=True):
            width = fwhm(*place) if callable(fwhm) else fwhm
            reach = int(4 * width)
            box = tuple(
                slice(*np.clip([round(at) - reach, round(at) + reach + 1], 0, n))
                for at, n in zip(place, light.shape, strict=True)
            )
            light[box] += scale * flux * on_pixels(width, *(np.mgrid[box] - place[:, None, None]))
        pixels = light + sky + self.rng.normal(0, np.sqrt(noise**2 + light / 50))
        return fits.ImageHDU(pixels.astype("f4"), cards.copy())

    def recovered(self, image, cards=None, radius=4):
        """Of the stars well inside a result: each one's flux over its own, and how far it lies off."""
        cards, image = cards or fits.Header.fromstring(image.attrs["fits_header"]), np.asarray(image)
        ratios, misses = [], []
        for place, flux in zip(mapped(self.grid, cards, self.places), self.fluxes, strict=True):
            box = tuple(slice(round(at) - radius, round(at) + radius + 1) for at in place)
            if (
                min(place) > radius
                and (near := image[box]).size == (2 * radius + 1) ** 2
                and np.isfinite(near).all()
            ):
                ratios.append(near.sum() / flux)
                misses.append(np.hypot(*((np.mgrid[box] * near).sum((1, 2)) / near.sum() - place)))
        return np.array(ratios), np.array(misses)
