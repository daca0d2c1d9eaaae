"""The compressive sensing experiments of Tofighi, Kose and Cetin, and a study of an archive.

    python workflows/sensing.py [table] [signals] [archive] [--data DIR] [--out DIR] [--quick]

Each study prints a table, and writes it and its pictures to the output folder.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import zarr
from matplotlib.figure import Figure

import daskrestore as dr

IMAGES = {
    "Kodak 1-12": [f"kodak/kodim{k:02}.png" for k in range(1, 13)],
    **{name.title(): [f"classic/{name}_512.png"] for name in ("mandrill", "barbara", "peppers", "goldhill")},
}
PRINTED = {  # Table 4, whose Kodak mean is over all 24 images
    ("Fowler", 32): (21.40, 16.47, 20.05, 24.66, 22.78),
    ("Fowler", 64): (21.36, 16.77, 20.40, 24.46, 23.44),
    ("POCS", 32): (21.96, 16.65, 18.21, 27.06, 23.64),
    ("POCS", 64): (22.74, 16.96, 18.62, 27.93, 24.24),
}
ROWS = [("auto", 32), ("nonlocal", 32), ("tv", 32), ("pocs", 32), ("pocs", 64), ("spl", 32)]
RIVALS: dict[str, tuple[str, dict[str, float]]] = {
    "basis pursuit": ("basis-pursuit", {}),
    "matching pursuit": ("matching-pursuit", {}),
    "CoSaMP": ("cosamp", {}),
    **{f"lp, p = {p}": ("lp", {"p": p}) for p in (0.8, 1, 1.7)},
}
_EXACT = 100.0  # dB; the plots end here


def snr(truth: Any, result: Any) -> float:
    """Formula (23)."""
    return dr.compare(truth, result)["snr"]


def pictures(arguments: argparse.Namespace, files: list[str]) -> dict[str, np.ndarray]:
    part = np.s_[200:264, 200:264] if arguments.quick else np.s_[:, :]
    return {
        file: dr.open_image(arguments.data / file).values[part]
        for file in files[: 1 if arguments.quick else None]
    }


def table(arguments: argparse.Namespace, scratch: Path) -> Iterator[str]:
    """Table 4: the SNR in dB from 30% of Gaussian measurements."""
    yield f"| Method | Block | {' | '.join(IMAGES)} |"
    yield "|---" * (2 + len(IMAGES)) + "|"
    for (method, block), figures in PRINTED.items():
        yield f"| printed: {method} | {block} | {' | '.join(f'{value:.2f}' for value in figures)} |"
    sets = [pictures(arguments, files) for files in IMAGES.values()]
    truths = {name: truth for images in sets for name, truth in images.items()}
    barbara = IMAGES["Barbara"][0]
    shown = {"original": truths[barbara]}
    for method, block in [row for row in ROWS if row[0] in arguments.methods][
        : 1 if arguments.quick else None
    ]:
        if not (archive := scratch / f"{block}.zarr").exists():
            dr.encode(truths, archive, rate=0.3, block=block, sensing="gaussian")
        results = dr.decode(archive, method, threads=arguments.threads)
        means = [
            np.mean([snr(truth, results[name].image) for name, truth in images.items()]) for images in sets
        ]
        shown.setdefault(method, results[barbara].image)
        yield f"| {method} | {block} | {' | '.join(f'{value:.2f}' for value in means)} |"
    figure = Figure((12, 8.4), layout="constrained")
    for k, (title, image) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(2, 3, k, title=title, xticks=[], yticks=[])
        axes.imshow(image[: len(image) * 5 // 8, len(image) * 3 // 8 :], cmap="gray", vmin=0, vmax=255)
    figure.savefig(arguments.out / "table.png")


def signals(arguments: argparse.Namespace, scratch: Path) -> Iterator[str]:
    """Figure 14: the SNR in dB from 10% to 80%. The rivals seek the cusp in the DCT, where it is compressible."""
    rng, rates = np.random.default_rng(0), [0.3] if arguments.quick else np.arange(1, 9) / 10
    cusp = np.sqrt(abs(np.arange(1, 257) / 256 - 0.37))
    problems = {"cusp, 256 points": (cusp, "filtered", scipy.fft.idct(np.eye(256), norm="ortho", axis=0))}
    for spikes, n in ((5, 128), (25, 256)):
        sparse = rng.permutation(np.pad(rng.standard_normal(spikes), (0, n - spikes)))
        problems[f"{spikes} spikes in {n}"] = sparse, "l1", np.eye(n)

    def pocs(signal: np.ndarray, rate: float, cost: str) -> tuple[float, np.ndarray]:
        """The SNR, and the matrix that the signal was measured with."""
        shutil.rmtree(archive := scratch / "signal.zarr", ignore_errors=True)
        dr.encode(signal, archive, rate=rate, block=signal.size, sensing="gaussian")
        ((_, operator),) = zarr.open_group(archive / "operators", mode="r").groups()
        return snr(signal, dr.decode(archive, "pocs", options={"cost": cost}).image), np.asarray(
            operator["matrix"]
        )

    yield f"| Signal | Method | {' | '.join(f'{rate:.0%}' for rate in rates)} |"
    yield "|---" * (2 + len(rates)) + "|"
    figure = Figure((13, 4), layout="constrained")
    for axes, (title, (signal, cost, basis)) in zip(figure.subplots(1, 3), problems.items(), strict=True):
        curves: dict[str, list[float]] = {name: [] for name in (f"pocs, {cost}", *RIVALS)}
        for rate in rates:
            quality, Phi = pocs(signal, rate, cost)
            curves[f"pocs, {cost}"].append(quality)
            for name, (method, options) in RIVALS.items():
                curves[name].append(
                    snr(signal, basis @ dr.pursue(Phi @ basis, Phi @ signal, method, **options))
                )
        for name, curve in curves.items():
            axes.plot(rates, np.minimum(curve, _EXACT), marker=".", label=name)
            cells = (f"{value:.0f}" if value < _EXACT else f">{_EXACT:.0f}" for value in curve)
            yield f"| {title} | {name} | {' | '.join(cells)} |"
        axes.set(title=title, xlabel="rate", ylabel="SNR, dB")
        axes.legend(fontsize="small")
    figure.savefig(arguments.out / "signals.png")
    yield ""
    cusp = np.sqrt(abs(np.arange(1, 1025) / 1024 - 0.37))
    for count, printed in ((204, 45), (717, 58))[: 1 if arguments.quick else None]:
        figures = ", ".join(
            f"{cost} {pocs(cusp, count / 1024, cost)[0]:.0f} dB" for cost in ("filtered", "tv")
        )
        yield f"- The cusp of 1024 points from {count} measurements: {figures}; printed {printed} dB."


def archive(arguments: argparse.Namespace, scratch: Path) -> Iterator[str]:
    """From a folder to restored files: the bits on the disk, and the mean SNR in dB that they buy."""
    (folder := scratch / "pictures").mkdir()
    truths = pictures(arguments, [files[0] for files in list(IMAGES.values())[1:]])
    truths = {Path(name).name: truth for name, truth in truths.items()}
    for name, truth in truths.items():
        dr.convert(truth, folder / name)
    cases = [
        ("scrambled", 0.3, None),
        ("gaussian", 0.3, None),
        *(("scrambled", 0.3, bits) for bits in (8, 6, 4)),
    ]
    cases += [("scrambled", 0.1, 6), ("scrambled", 0.5, 6)]
    yield "| Sensing | Rate | Bits | Bits a pixel | SNR |"
    yield "|---|---|---|---|---|"
    for sensing, rate, bits in cases[-1:] if arguments.quick else cases:
        stored, restored = scratch / f"{sensing}-{rate}-{bits}.zarr", arguments.out / "restored"
        size = dr.encode(folder, stored, rate=rate, sensing=sensing, bits=bits)["bits_per_pixel"]
        results = dr.decode(stored, out=restored, suffix=".tif", overwrite=True, threads=arguments.threads)
        quality = np.mean([snr(truth, results[name].file) for name, truth in truths.items()])
        yield f"| {sensing} | {rate} | {bits or 'float32'} | {size:.2f} | {quality:.2f} |"
    yield from _jpeg(truths, scratch / "picture.jpg")


def _jpeg(truths: dict[str, np.ndarray], file: Path) -> Iterator[str]:
    from PIL import Image

    sizes, figures = [], []
    for truth in truths.values():
        Image.fromarray(truth).save(file, quality=50)
        sizes.append(8 * file.stat().st_size / truth.size)
        figures.append(snr(truth, np.asarray(Image.open(file))))
    yield f"| JPEG of quality 50 | | | {np.mean(sizes):.2f} | {np.mean(figures):.2f} |"


def main() -> None:
    studies = {study.__name__: study for study in (table, signals, archive)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--out", type=Path, default=Path("results/sensing"))
    parser.add_argument(
        "--methods", nargs="+", default=[method for method, _ in ROWS], help="the table's rows"
    )
    parser.add_argument("--threads", type=int, help="images that are decoded side by side")
    parser.add_argument("--quick", action="store_true", help="small problems, as a smoke test")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(studies)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies or studies:
        with open(arguments.out / f"{name}.md", "w") as report, tempfile.TemporaryDirectory() as scratch:
            for line in studies[name](arguments, Path(scratch)):
                print(line, flush=True)
                print(line, file=report)
        print()


if __name__ == "__main__":
    main()
