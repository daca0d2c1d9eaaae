"""Rerun the comparisons of Kim's 2002 thesis, and print each figure with the thesis's in brackets.

    python workflows/thesis.py [--data FOLDER] [--out FOLDER] [--quick] [STUDY ...]

The star cluster is the thesis's own. Its satellite is ours on another scale, so ours is scaled to give the
true image the printed residual. Binning it 4 x 4 gives the small satellite, whose blur and noise are ours.
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import thesis_printed as printed
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import daskrestore as dr

DECADES = [np.inf, 1e4, 1e3, 100, 10, 1, 0.1, -np.inf]
BINS = [">= 1e4", "1e3", "100", "10", "1", "0.1", "below"]
GAMMA = 1e-2  # the thesis's best for extended scenes; the l2 prior's strength is its square
TOL = 1e-3

Row = Sequence[str]


@dataclass(frozen=True)
class Scene:
    truth: np.ndarray
    observed: np.ndarray
    psf: dr.PSF

    def residual(self, image: np.ndarray) -> np.ndarray:
        return np.ravel(dr.Blur(self.psf, image.shape) @ image - self.observed)

    def error(self, image: np.ndarray) -> str:
        return f"{np.linalg.norm(image - self.truth) / np.linalg.norm(self.truth):.3f}"


@dataclass
class Study:
    data: Path
    out: Path
    quick: bool

    @cached_property
    def scenes(self) -> dict[str, Scene]:
        stars, craft = (np.load(self.data / "nagy" / f"{name}.npz") for name in ("star_cluster", "satellite"))
        satellite = Scene(craft["truth"], craft["observed"], dr.PSF(craft["psf"], craft["psf_center"]))
        scale = printed.CHAPTER_9["satellite"]["truth"][1] / np.linalg.norm(
            satellite.residual(satellite.truth)
        )
        grid = dr.PSF.grid(stars["psf_2x2"], stars["psf_center"], "nearest")
        return {
            "small satellite": shrunk(satellite),
            "satellite": Scene(satellite.truth * scale, satellite.observed * scale, satellite.psf),
            "star cluster": Scene(stars["truth"], stars["observed"], grid),
        }

    def restore(self, scene: Scene, method: str = "interior", gamma: float = 0, **keywords: Any) -> dr.Result:
        if gamma:
            keywords |= {"prior": "l2", "strength": gamma**2}
        if self.quick:
            keywords["iterations"] = 2
        return dr.deconvolve(scene.observed, scene.psf, method=method, boundary="zero", **keywords)

    def methods(self) -> Iterator[Row]:
        """Tables 9.1 to 9.3: four methods on three images, and the pixels in each decade"""
        yield "image", "method", "steps", "residual", "error", *BINS
        for name, scene in self.scenes.items():
            table, gamma = printed.CHAPTER_9[name], 0 if name == "star cluster" else GAMMA
            # Near the fit, Poisson loss is Gaussian loss over the counts, so the same prior is that much weaker.
            counts = float(np.average(scene.observed, weights=scene.observed.clip(0)))
            results = {
                "ssd": self.restore(scene, "ssd", iterations=table["ssd"][0]),
                "interior": self.restore(scene, gamma=gamma, tol=TOL),
                "reduced-gradient": self.restore(scene, "reduced-gradient", gamma, tol=1e-5),
                "interior, Poisson": self.restore(scene, gamma=gamma / counts**0.5, loss="poisson", tol=TOL),
            }
            images = {"truth": scene.truth} | {method: result.image for method, result in results.items()}
            for method, image in images.items():
                steps, residual, histogram = table[method]
                yield (
                    name,
                    method,
                    beside(steps_of(results[method]), steps) if steps else "",
                    beside(np.linalg.norm(scene.residual(image)), residual),
                    scene.error(image),
                    *map(beside, np.histogram(image, DECADES[::-1])[0][::-1], histogram),
                )
            self.draw(name, {"observed": scene.observed} | images, scene)

    def variants(self) -> Iterator[Row]:
        """Tables 6.1 to 6.3 and 6.6: the interior method's options, on the small satellite"""
        yield "variant", "Newton steps", "LSQR steps", "residual"
        options = [{}, {"scaling": False}, {"preconditioner": False}, {"predictor_corrector": True}]
        for (name, steps), chosen in zip(printed.VARIANTS.items(), options, strict=True):
            result = self.restore(self.scenes["small satellite"], gamma=GAMMA, tol=TOL, options=chosen)
            ours = result.newton_steps, result.lsqr_steps
            yield name, *map(beside, ours, steps), f"{result.residual_norm:.0f}"

    def gamma(self) -> Iterator[Row]:
        """Table 6.4: the regularisation gamma, on the small satellite"""
        yield "gamma", "LSQR steps", "residual", "largest pixel", "error"
        scene, images = self.scenes["small satellite"], {}
        for gamma, figures in printed.GAMMA.items():
            result = self.restore(scene, gamma=gamma, tol=TOL)
            ours = result.lsqr_steps, result.residual_norm, result.image.max()
            yield f"{gamma:g}", *map(beside, ours, figures), scene.error(result.image)
            images[f"gamma {gamma:g}"] = result.image
        self.draw("gamma", {"truth": scene.truth} | images, scene)

    def levels(self) -> Iterator[Row]:
        """Table 6.10: the work to reach each printed residual on the star cluster"""
        yield "method", "residual", "products, in all (twice the LSQR steps)"
        for method, marks in printed.LEVELS.items():
            history = self.restore(self.scenes["star cluster"], method).history
            for steps, residual in marks:
                products = next((h.products for h in history if h.residual_norm <= residual), np.inf)
                yield method, f"{residual:g}", beside(products, 2 * steps)

    def norms(self) -> Iterator[Row]:
        """Table 8.2: l1 and Chebyshev approximation, on the small satellite"""
        yield "loss", "LSQR steps", "2-norm", "1-norm", "largest", "error"
        scene, images = self.scenes["small satellite"], {}
        for loss, figures in printed.NORMS.items():
            result = self.restore(scene, loss=loss, tol=0.1)
            sizes = [np.linalg.norm(scene.residual(result.image), order) for order in (2, 1, np.inf)]
            yield loss, *map(beside, [result.lsqr_steps, *sizes], figures), scene.error(result.image)
            images[loss] = result.image
        self.draw("norms", {"truth": scene.truth} | images, scene)

    def draw(self, name: str, images: dict[str, np.ndarray], scene: Scene) -> None:
        """Each image above the histogram of its pixels."""
        figure = Figure((2.6 * len(images), 4.4), layout="constrained")
        axes = figure.subplots(2, len(images), height_ratios=[2, 1], sharey="row")
        stretch = PowerNorm(0.5, 0, np.percentile(scene.truth, 99.8))
        edges = np.logspace(-3, 5, 33)
        for (title, image), picture, bars in zip(images.items(), *axes, strict=True):
            picture.imshow(image, cmap="gray", norm=stretch)
            picture.set(title=title, xticks=[], yticks=[])
            bars.hist(image.clip(edges[0]).ravel(), edges, log=True)
            bars.set(xscale="log", xlabel="pixel value")
        figure.savefig(self.out / f"{name.replace(' ', '_')}.png", dpi=110)


def shrunk(satellite: Scene) -> Scene:
    """The satellite and its PSF in pixels four times as wide, with the noise that the thesis's fits leave."""
    truth = satellite.truth.reshape(64, 4, 64, 4).mean(axis=(1, 3))
    truth *= printed.SMALL_SATELLITE_PEAK / truth.max()
    psf = dr.PSF(satellite.psf.array, satellite.psf.center, oversampling=4)
    sigma = printed.CHAPTER_9["small satellite"]["interior"][1] / truth.size**0.5
    noise = np.random.default_rng(0).normal(0, sigma, truth.shape)
    return Scene(truth, dr.Blur(psf, truth.shape) @ truth + noise, psf)


def steps_of(result: dr.Result) -> int:
    return int(result.chosen.get("lsqr_steps", result.iterations))


def beside(ours: float, theirs: float) -> str:
    return f"{ours:.0f} ({theirs:.0f})"


def markdown(rows: Iterable[Row]) -> str:
    head, *body = rows
    widths = [max(map(len, column)) for column in zip(head, *body, strict=True)]
    lines = [head, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def main() -> None:
    studies = ["methods", "variants", "gamma", "levels", "norms"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--out", type=Path, default=Path("results/thesis"))
    parser.add_argument("--quick", action="store_true", help="two iterations of everything, as a smoke test")
    given = parser.parse_args()
    if unknown := set(given.study) - set(studies):
        parser.error(f"There is no study {unknown.pop()!r}. Choose from: {', '.join(studies)}.")
    if not (given.data / "nagy").is_dir():
        parser.error(
            f"{given.data} has no folder nagy, with star_cluster.npz and satellite.npz. Give --data."
        )
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", dr.RestoreWarning)  # the thesis takes these images with their sky
    study = Study(given.data, given.out, given.quick)
    for name in given.study or studies:
        run = getattr(study, name)
        text = f"## {run.__doc__}\n\n{markdown(run())}\n"
        print(text, flush=True)
        (given.out / f"{name}.md").write_text(text)


if __name__ == "__main__":
    main()
