"""The arguments of each public function that is also a command. They give its signature, its flags and its help."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Annotated, Any

from .._base.boundary import BOUNDARIES
from .._base.boxes import Shape
from .._base.declare import PAIRS, PER_CHANNEL, PYTHON_ONLY, TEXT, Arguments, Declared
from .._base.errors import InputError
from .._base.options import auto_or_number, choice, duration, integer, number
from .._io.metadata.parts import Part
from .._run.options import FormatOptions, OutputOptions, Path, PlaceOptions, RunOptions
from .catalogue import (
    DECODERS,
    DENOISERS,
    DENOISING_LOSSES,
    LASSO,
    LOSSES,
    PRIORS,
    SENSINGS,
    SOLVERS,
    Listing,
)

Counter = Callable[[int, int], Any] | None

_BRIGHTEST = 1e12  # so that simulated counts stay within what the Poisson sampler takes
EXTRAS = ("residual", "sky", "flags", "significance", "psf")
_OF_A_STACK = ("stack", "stack_psf", "weight")
_COADD_EXTRAS = (*_OF_A_STACK, "residual", "flags", "significance", "psf")

_MOST_SAMPLES, _FINEST, _MOST_EXPOSURES = 100_000, 16, 10_000
_LASSO = (*LASSO, "interior")

_strength = partial(auto_or_number, least=0)
_counts = partial(number, least=0, most=_BRIGHTEST)
_side = partial(integer, least=16, most=8192)


def _outliers(name: str, value: Any) -> bool:
    return choice(name, str(value).lower(), ("auto", "true", "false")) != "false"


def _extras(name: str, value: Any, known: Sequence[str] = EXTRAS) -> tuple[str, ...]:
    """From a name or several, each of which may list more between commas. They come back in a fixed order."""
    listed = value if isinstance(value, list | tuple | set | frozenset) else [] if value is None else [value]
    words: list[Any] = []
    for each in listed:
        words += each.replace(",", " ").split() if isinstance(each, str) else [each]
    for word in words:
        if isinstance(word, str) and word in ("samples", "error"):
            raise InputError(
                f"The extra {word!r} comes with samples. Leave it out, and give samples=20 or so."
            )
        choice("extra", word, known)
    words += _OF_A_STACK if "stack" in words else ()
    return tuple(each for each in known if each in words)


def _described(methods: Mapping[str, Listing]) -> list[str]:
    return [f"{name} ({method.summary})" for name, method in methods.items()]


@dataclass(frozen=True, kw_only=True)
class NoiseOptions(Arguments, heading="Noise and bad pixels"):
    variance: Any = None
    """The noise's variance: a number, or an image such as 'file.fits[VAR]'. If no noise is given, an automatic
    run uses the errors that a FITS file or a CCDData carries."""
    inverse_variance: Any = None
    """One over the variance (a weight map). Zero marks a bad pixel."""
    gain: Annotated[Any, Declared(flag=PER_CHANNEL)] = None
    """Electrons for each unit of the image, for photon noise. Any gain or level may be one for each channel, as
    in 2,1.5, or a Quantity."""
    read_noise: Annotated[Any, Declared(flag=PER_CHANNEL)] = None
    """In electrons; goes with gain."""
    offset: Any = None
    """The camera's bias, which carries no photon noise: a number, or an image. A denoised result keeps it, and a
    deblurred one does not."""
    mask: Any = None
    """An image that is not zero at bad pixels; or auto, for the file's own flags and zero padding, as in an
    automatic run. NaN, inf and zero weight are bad too."""
    mask_bits: Annotated[Any, TEXT] = None
    """Which bits of the mask are bad: values, or names that its header defines, as in 5 or BAD,SAT. ~DETECTED
    means all others."""
    saturation: float | str | None = None
    """Pixels from this level up are bad. auto reads the card SATURATE."""


@dataclass(frozen=True, kw_only=True)
class MethodOptions(RunOptions):
    options: Annotated[Mapping[str, Any] | None, Declared(flag=PAIRS, spellings=("options", "option"))] = None
    """The keywords of the method and of any prior. As a flag, NAME=VALUE, repeated for more."""


@dataclass(frozen=True, kw_only=True)
class ResultOptions(MethodOptions):
    original_type: bool = False
    """Give the result the original's type, such as uint16: rounded, and clipped to its range."""


@dataclass(frozen=True, kw_only=True)
class PsfOptions(Arguments):
    center: Any = None
    """The PSF's centre, as ROW,COLUMN from 0."""
    oversampling: Any = 1
    """The PSF's pixels to one of the image's."""
    blend: str = "linear"
    """Between the PSFs of a grid: linear or nearest."""


@dataclass(frozen=True, kw_only=True)
class LazyOptions(Arguments):
    lazy: Annotated[bool, PYTHON_ONLY] = False
    """Make the choices now, and give Dask arrays whose chunks are solved, as in a streamed run, when they are
    computed."""


@dataclass(frozen=True)
class RestoreOptions(LazyOptions, NoiseOptions, ResultOptions):
    image: Any
    """A signal, image or volume: an array, a file or a URL. 'file.fits[SCI]' selects a part."""
    _: KW_ONLY
    hdu: Part = None
    """The HDU or variable to read, by number or name; or all, for each science extension of a FITS file, into a
    file of the same layout."""
    channel_axis: int | None = None
    """The axis of a cube that holds channels."""
    region: Annotated[Any, TEXT] = None
    """Restore only this part: slices, (start, stop) pairs, or text such as 0:512,1024:1536 for rows and
    columns. It has the whole image's automatic choices, and coordinates and the WCS follow it."""
    streaming: bool | None = None
    """Solve tile after tile, each with a margin, and write it once. By default, if an automatic model does not
    fit in memory."""


@dataclass(frozen=True)
class DeconvolveArguments(PsfOptions, RestoreOptions):
    psf: Annotated[Any, Declared(flag=list[str])]
    """An array, a PSF, FILE, gaussian:FWHM, moffat:FWHM,BETA, disk:RADIUS, motion:LENGTH,ANGLE, stars,
    stars:DEGREE, stars:size=N, beads:FILE, widefield, confocal or lightsheet. Give several for one to each
    plane."""
    _: KW_ONLY
    prior: Annotated[str | None, Declared(listed=_described(PRIORS))] = None
    """{}, or none. By default it is chosen from the image."""
    method: Annotated[str, Declared(listed=SOLVERS)] = "auto"
    """auto, {}."""
    loss: Annotated[str | None, Declared(listed=LOSSES)] = None
    """{}. By default poisson if gain is given or the method needs it."""
    strength: Annotated[Any, Declared(_strength)] = "auto"
    """Multiplies the prior, also one that is chosen from the image. For sky and multiscale it is a threshold in
    sigmas."""
    nonnegative: bool | None = None
    """By default on wherever the method can honour it."""
    background: Any = 0.0
    """Light that is left out of the result: a number, an image, or auto."""
    boundary: Annotated[str, Declared(partial(choice, choices=BOUNDARIES), listed=BOUNDARIES)] = "unknown"
    """Beyond the frame: {}. An unknown one is solved for."""
    sigma: Any = None
    """The noise's standard deviation: a number, or an error map."""
    target_fwhm: Any = None
    """Restore to a Gaussian of this width in pixels, instead of to points."""
    outliers: Annotated[bool | str | None, Declared(_outliers)] = None
    """auto leaves out the cosmic rays and hot pixels of an image: what is clearly sharper than the PSF. false
    keeps them. By default only the prior sky leaves them out."""
    add_residual: bool = False
    """Add data minus model: the noise, and the flux too faint to model."""
    extras: Annotated[str | Sequence[str], Declared(_extras, flag=list[str], listed=EXTRAS)] = ()
    """More arrays, in Result.extras and beside the image in a .zarr or .fits output: any of {}."""
    samples: Annotated[int, Declared(partial(integer, most=_MOST_SAMPLES))] = 0
    """Restore the fitted model so many more times under fresh noise. That gives the extras samples, over which the
    scatter of any figure is its error, and error, which is that of each pixel."""
    seed: Annotated[int, Declared(integer)] = 0
    """Draws the samples' noise."""
    upsample: Annotated[int, Declared(partial(integer, least=1, most=_FINEST))] = 1
    """Restore a sky onto pixels so many times finer. Flux is kept, the WCS follows, and target_fwhm is in the new
    pixels."""


@dataclass(frozen=True)
class DenoiseArguments(RestoreOptions):
    method: Annotated[str, Declared(listed=_described(DENOISERS))] = "auto"
    """auto, {}."""
    sigma: Any = "auto"
    """The noise's standard deviation: a number, which does not weight the loss, or a map."""
    strength: Annotated[Any, Declared(_strength)] = "auto"
    """Larger is smoother. It multiplies sigma, or else the total variation."""
    _: KW_ONLY
    loss: Annotated[str | None, Declared(partial(choice, choices=DENOISING_LOSSES))] = None
    """The kind of noise: gaussian, poisson, or l1 with outliers. By default poisson if gain is given."""
    ndim: int | None = None
    """How many axes are denoised together: the last ones of space, if there are enough. 2 takes a stack plane by
    plane. By default all but channels and time, up to three."""


@dataclass(frozen=True)
class CoaddArguments(LazyOptions, PsfOptions, NoiseOptions, PlaceOptions, FormatOptions):
    exposures: Any
    """A pattern such as 'night/*.fits', in quotes; or a list of files or of arrays, such as HDUs."""
    psfs: Annotated[Any, Declared(flag=list[str], spellings=("psf", "psfs"))]
    """Any that deconvolve takes, such as stars. Like each keyword for the noise, it may be one for all the
    exposures, a list, or a pattern whose files are in their order."""
    out: Annotated[Path | None, PYTHON_ONLY] = None
    """Where to write. Its suffix picks the format: .fits, .zarr, .tif or .npy."""
    grid: Annotated[Any, TEXT] = None
    """The pixels to restore onto: an image with a WCS or its file, a header, or a WCS with a shape. By default a
    tangent plane that covers all the exposures, and lies as the first does."""
    pixel_size: Any = None
    """That of the default grid, in arcseconds, or with no WCS in the first frame's pixels. By default the
    exposures', or a whole part of it if they are undersampled."""
    scales: Any = None
    """For each exposure, its fluxes over the result's, as in 1,0.86,1.64. By default they are fitted."""
    _: KW_ONLY
    prior: Annotated[str, Declared(partial(choice, choices=("sky", "none")))] = "sky"
    """sky restores the scene. none gives the linear stack alone, which is far quicker."""
    target_fwhm: Any = None
    """Restore to a Gaussian of this width in the grid's pixels, instead of to points."""
    extras: Annotated[
        str | Sequence[str],
        Declared(partial(_extras, known=_COADD_EXTRAS), flag=list[str], listed=_COADD_EXTRAS),
    ] = ()
    """More arrays, in Result.extras and beside the image in a .zarr or .fits output: any of {}. stack is the
    optimal linear stack, and comes with its PSF and its weight."""
    samples: Annotated[int, Declared(partial(integer, most=_MOST_SAMPLES))] = 0
    """Restore the fitted model so many more times under fresh noise, for the extras samples and error."""
    seed: Annotated[int, Declared(integer)] = 0
    """Draws the samples' noise."""
    strength: Annotated[Any, Declared(_strength)] = "auto"
    """The threshold of detection, in sigmas."""
    sigma: Any = None
    """The noise's standard deviation: a number, or an error map."""
    background: Any = "auto"
    """Each exposure's sky: a number or an image, or auto to have it fitted."""
    outliers: Annotated[bool | str | None, Declared(_outliers)] = None
    """false keeps cosmic rays, hot pixels and trails, which are otherwise left out."""
    hdu: Part = None
    """The HDU or variable to read of each file. By default each science extension is an exposure."""
    region: Annotated[Any, TEXT] = None
    """Restore only this part of the grid: slices, (start, stop) pairs, or text such as 0:512,1024:1536."""
    options: Annotated[Mapping[str, Any] | None, Declared(flag=PAIRS, spellings=("options", "option"))] = None
    """correct_psf, points or levels, as for the prior sky. As a flag, NAME=VALUE, repeated for more."""
    checkpoint_every: Annotated[Any, Declared(duration, flag=str)] = 300.0
    """The most seconds for which a finished tile waits to be recorded, or as in 15m."""


@dataclass(frozen=True)
class MeasureArguments(PsfOptions, NoiseOptions, PlaceOptions):
    image: Any
    """A picture of the sky, or a cube of them: an array, a file or a URL. 'file.fits[SCI]' selects a part. A list
    or a pattern gives exposures of one sky, which are fitted together as by coadd."""
    psf: Annotated[Any, Declared(flag=list[str])]
    """Any that deconvolve takes, such as an array, FILE, moffat:FWHM,BETA or stars."""
    out: Annotated[Path | None, PYTHON_ONLY] = None
    """Where to write the table. Its suffix picks the format: .fits, .ecsv or .csv."""
    positions: Annotated[Any, TEXT] = None
    """Measure a point at each of these places and nothing else: a table or its file, with the columns y and x (from
    0) or ra and dec; (y, x) pairs; or a SkyCoord."""
    _: KW_ONLY
    threshold: Annotated[float, Declared(partial(number, least=3))] = 5.0
    """List the sources that stand so many standard deviations above the noise."""
    artificial_stars: Annotated[int, Declared(partial(integer, most=_MOST_SAMPLES))] = 1000
    """About how many calibrate the errors and the completeness. With 0, the errors are a usual frame's."""
    seed: Annotated[int, Declared(integer)] = 0
    """Draws the artificial stars."""
    grid: Annotated[Any, TEXT] = None
    """For several exposures: the pixels that y and x count, as for coadd."""
    pixel_size: Any = None
    """For several exposures, as for coadd."""
    scales: Any = None
    """For several exposures, as for coadd."""
    hdu: Part = None
    """The HDU or variable to read, by number or name."""
    channel_axis: int | None = None
    """The axis of a cube that holds channels."""
    region: Annotated[Any, TEXT] = None
    """List only the sources in this part: slices, (start, stop) pairs, or text such as 0:512,1024:1536 for rows and
    columns. Their places stay those in the whole image."""
    sigma: Any = None
    """The noise's standard deviation: a number, or an error map."""
    background: Any = 0.0
    """Light that is no source's: a number, an image, or auto. Any smooth sky that is left is fitted."""
    outliers: Annotated[bool | str | None, Declared(_outliers)] = None
    """false keeps cosmic rays and hot pixels, which are otherwise left out."""
    options: Annotated[Mapping[str, Any] | None, Declared(flag=PAIRS, spellings=("options", "option"))] = None
    """correct_psf or points, as for the prior sky. As a flag, NAME=VALUE, repeated for more."""
    checkpoint_every: Annotated[Any, Declared(duration, flag=str)] = 300.0
    """The most seconds for which a finished tile waits to be recorded, or as in 15m."""


@dataclass(frozen=True)
class EncodeArguments(PlaceOptions):
    image: Any
    """An array, file, URL or folder; a pattern such as 'night*/*.fits'; a list of paths; or a mapping from names
    to images."""
    archive: Path
    """A zarr folder, which is made if it does not exist. resume passes over the images that are there unchanged,
    and overwrite replaces only those of the same names."""
    rate: Annotated[float | None, Declared(partial(number, above=0, most=1))] = None
    """Without error: measurements a pixel. The default, 0.3, outweighs a PNG, and dims stars at S/N 10 by 30%."""
    block: int | Shape | None = None
    """The blocks' side (32, or 16 with error or adaptive), or ROWS,COLUMNS."""
    sensing: Annotated[Any, Declared(flag=str, listed=SENSINGS)] = None
    """{}, or a matrix or its file. By default scrambled."""
    seed: Annotated[int, Declared(integer)] = 0
    """Draws the operator, which is then stored."""
    bits: Annotated[int | None, Declared(partial(integer, least=1, most=16))] = None
    """Quantise each measurement to 1 to 16 bits."""
    _: KW_ONLY
    error: float | str | None = None
    """The RMS error allowed, in the image's units (4) or in its noise (0.3sigma). It saves most bytes."""
    name: str | None = None
    """What the archive calls the image. By default the file's name, or else image."""
    measured: bool = False
    """The image holds what an instrument measured with the matrix sensing."""
    sigma: Annotated[float, Declared(partial(number, least=0))] = 0.0
    """The standard deviation of the noise in those measurements."""
    hdu: Part = None
    """The HDU, variable or series to read, by number or name."""
    channel_axis: int | None = None
    """The axis of a cube that holds channels."""
    progress: Annotated[Counter, PYTHON_ONLY] = None
    """Is called with how many tiles or images are done, and of how many."""


@dataclass(frozen=True)
class DecodeArguments(ResultOptions):
    archive: Path
    """A folder or URL that encode wrote."""
    method: Annotated[str, Declared(partial(choice, choices=["auto", *DECODERS]), listed=DECODERS)] = "auto"
    """auto, {}."""
    independent: bool = False
    """Solve each block alone, which leaves block edges."""
    region: Annotated[Any, TEXT] = None
    """Only this part: slices, (start, stop) pairs, or text such as 0:512,1024:1536 for rows and columns."""
    _: KW_ONLY
    out: Annotated[Path | None, PYTHON_ONLY] = None
    """A file for one image, whose suffix picks the format; or a folder."""
    name: Annotated[str | Sequence[str] | None, Declared(flag=list[str])] = None
    """The images to decode, by name or pattern. By default all."""
    suffix: str | None = None
    """The format of the files in a folder, as in .fits. By default each original's."""
    progress: Annotated[Counter, PYTHON_ONLY] = None
    """Is called with how many tiles or images are done, and of how many."""


@dataclass(frozen=True)
class LassoArguments(MethodOptions):
    A: Any
    """A NumPy, Dask or zarr matrix or a path, whose blocks are spread over the workers; a SciPy sparse matrix or
    LinearOperator; or an operator such as Blur(psf, shape) @ Wavelet('haar', shape).T."""
    b: Any
    """A vector, or an array of the shape that the operator gives."""
    strength: Annotated[float, Declared(partial(number, least=0))]
    """The larger, the fewer unknowns are nonzero; from max |A^T b| up, none is. It is scikit-learn's alpha times
    the number of rows."""
    method: Annotated[str, Declared(partial(choice, choices=["auto", *_LASSO]), listed=_LASSO)] = "auto"
    """auto, which is the first of: {}. All reach the same minimum."""
    _: KW_ONLY
    nonnegative: bool = False
    """Keep x >= 0."""
    weights: Any = None
    """A factor on the strength for each unknown. Zero leaves one unpenalised."""
    continuation: bool | None = None
    """Lower the strength in stages, which is faster when it is small. By default on, where it can be."""
    debias: bool = False
    """Refit the nonzero unknowns by least squares, which undoes their shrinkage."""


@dataclass(frozen=True)
class ConvertArguments(FormatOptions):
    source: Annotated[Any, Declared(spellings=("image",))]
    """A path, a URL or an array of any kind."""
    out: Path
    """Its suffix picks the format: .zarr, .ome.zarr, .fits, .fits.gz, .tif, .ome.tif, .npy or .png."""
    _: KW_ONLY
    hdu: Part = None
    """The HDU, variable or series to read, by number or name."""
    tile: Annotated[int | None, Declared(_side)] = None
    """The side of a zarr output's chunks."""


@dataclass(frozen=True)
class InfoArguments(Arguments):
    path: Path
    """An image, an archive, or the output of a run that has not finished."""
    hdu: Part = None
    """The HDU, variable or series; or a name or pattern of an archive's images."""


@dataclass(frozen=True)
class CompareArguments(Arguments):
    reference: Any
    """An array of any kind, or a path."""
    image: Any
    """Likewise. It is matched to the reference by its labels and its unit."""
    _: KW_ONLY
    peak: Annotated[float | None, Declared(partial(number, above=0))] = None
    """The full scale for PSNR. By default 255 for an 8-bit reference, and else the reference's range."""


@dataclass(frozen=True)
class SimulateArguments(OutputOptions):
    out: Path | None = None
    """A .zarr or .fits file, with the parts image, truth and psf; or with exposures, a folder."""
    shape: Annotated[int | Sequence[int], Declared(spellings=("shape", "size"))] = 512
    """The side in pixels, or ROWS,COLUMNS."""
    _: KW_ONLY
    seed: Annotated[int, Declared(integer)] = 0
    """The same seed gives the same field, at any size."""
    fwhm: float = 3.0
    """The seeing in pixels, of a Moffat PSF with beta = 3."""
    psf: Annotated[Any, TEXT] = None
    """Another PSF: any that deconvolve takes, but the same over the field."""
    brightness: Annotated[float, Declared(_counts)] = 1.0
    """Multiplies every source. At 1, stars have 300 to 100,000 counts."""
    sky: Annotated[float, Declared(_counts)] = 0.0
    """Counts added to each pixel of the image, and not of the truth."""
    noise: Annotated[float, Declared(_counts)] = 5.0
    """The standard deviation of the read noise, in counts."""
    poisson: bool = True
    """Add photon noise, at a gain of 1."""
    subpixel: bool = False
    """Put the stars anywhere, and not on the centres of pixels."""
    target_fwhm: Annotated[float | None, Declared(partial(number, least=0.5, most=100))] = None
    """Give the truth through a Gaussian of this width in pixels."""
    exposures: Annotated[int | None, Declared(partial(integer, least=1, most=_MOST_EXPOSURES))] = None
    """Make so many dithered exposures, for coadd. They differ in seeing, sky and transparency, have small errors of
    pointing, and are hit by cosmic rays and a trail."""
    tile: Annotated[int, Declared(_side)] = 1024
    """The side of the tiles that it is made in. Multiples of 512 are quickest."""
    zarr_format: int = 3
    """3, or 2 for older readers."""
    progress: Annotated[Counter, PYTHON_ONLY] = None
    """Is called with how many tiles or images are done, and of how many."""


@dataclass(frozen=True)
class ReportArguments(Arguments):
    out: Any
    """A file that daskrestore wrote, a Result, or a table from measure."""
    png: Annotated[Path | None, TEXT] = None
    """Where to write. By default restored.fits gets restored.report.png."""
    _: KW_ONLY
    image: Annotated[Any, TEXT] = None
    """The input, if it has moved or was not a file."""
    psf: Annotated[Any, TEXT] = None
    """The PSF, likewise."""
    overwrite: bool = False
    """Replace a picture that is not an earlier report."""
