"""The denoising experiments of Tofighi, Kose and Cetin: Tables 1 to 3 and the convergence curves.

Every method is given only the noisy image. A generated drawing of the same power stands in for their Note,
so Tables 1 and 2 compare with the printed figures only in kind. All figures are SNRs in dB.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

import daskrestore as dr

# The printed SNRs of POCS and of Chambolle's method.
# fmt: off
TABLE_1 = {  # by the noise's standard deviation
    5: (30.63, 29.48), 10: (25.93, 24.20), 15: (22.91, 21.05), 20: (20.93, 18.90), 25: (19.27, 17.17),
    30: (17.89, 15.78), 35: (16.68, 14.69), 40: (15.90, 13.70), 45: (15.08, 12.78), 50: (14.25, 12.25),
}
TABLE_2 = {  # by the inliers' share and noise, for outliers of 30 to 80
    (0.9, 5): [(23.44, 20.56), (21.39, 17.60), (19.49, 15.54), (17.61, 13.82), (16.01, 12.57), (14.54, 11.37)],
    (0.9, 10): [(22.88, 19.74), (21.00, 15.30), (19.35, 12.47), (17.87, 10.42), (16.38, 8.76), (15.05, 7.45)],
    (0.95, 5): [(24.52, 23.18), (22.59, 20.44), (20.54, 18.45), (18.72, 16.80), (17.13, 15.34), (15.63, 14.11)],
    (0.95, 10): [(23.79, 20.43), (22.09, 15.35), (20.65, 12.28), (19.10, 10.22), (17.59, 8.66), (16.12, 7.34)],
}
IMAGES = {  # Table 3
    "house_512": {30: (27.43, 27.13), 50: (24.20, 24.36)},
    "mandrill_512_ipp": {30: (19.98, 19.64), 50: (17.94, 17.92)},
    "livingroom_512": {30: (21.21, 20.88), 50: (19.25, 19.05)},
    "lake_512": {30: (22.19, 21.86), 50: (20.03, 19.90)},
    "jetplane_512": {30: (26.28, 25.91), 50: (23.91, 23.54)},
    "peppers_512_ipp": {30: (23.57, 23.59), 50: (21.48, 21.36)},
    "pirate_512": {30: (21.39, 21.30), 50: (19.37, 19.43)},
    "cameraman_512": {30: (24.13, 23.67), 50: (21.55, 21.22)},
}
# fmt: on
NOTE_RMS = 5 * 10 ** (21.12 / 20)  # from the printed SNR of the input at noise 5
METHODS = ("epigraph", "tv", "wavelet", "auto")
PRINTED = ("printed POCS", "printed Chambolle")


def snr(truth: np.ndarray, found: np.ndarray) -> float:
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(truth - found)))


def read(data: Path, name: str) -> np.ndarray:
    return np.asarray(Image.open(data / "classic" / f"{name}.png"), np.float32)


def drawing() -> np.ndarray:
    """Two staves of notes, light on dark."""
    canvas = Image.new("L", (512, 512))
    pen, rng = ImageDraw.Draw(canvas), np.random.default_rng(0)
    for top in (100, 330):
        for line in range(5):
            pen.line([(20, top + 22 * line), (492, top + 22 * line)], 255, 2)
        for x in range(50, 480, 60):
            y = top + 11 * int(rng.integers(9))
            pen.ellipse([x - 14, y - 10, x + 14, y + 10], 255)
            pen.line([(x + 13, y), (x + 13, y - 70), (x + 30, y - 45)], 255, 3)
    note = np.asarray(canvas.reduce(2), np.float32)
    return note * float(NOTE_RMS / np.sqrt(np.mean(note**2)))


def with_noise(truth: np.ndarray, sigma: float | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (truth + sigma * rng.standard_normal(truth.shape)).astype(np.float32)


def scores(truth: np.ndarray, noisy: np.ndarray) -> list[float]:
    return [snr(truth, noisy), *(snr(truth, dr.denoise(noisy, method).image) for method in METHODS)]


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    yield f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|"
    for row in rows:
        yield (
            "| "
            + " | ".join(
                f"{cell:.2f}".replace("nan", "") if isinstance(cell, float) else str(cell) for cell in row
            )
            + " |"
        )


def table_1(data: Path, count: int | None) -> Iterator[str]:
    note, rng = drawing(), np.random.default_rng(1)
    cases = list(TABLE_1.items())[:count]
    rows = ([sigma, *scores(note, with_noise(note, sigma, rng)), *printed] for sigma, printed in cases)
    return table("Table 1: Gaussian noise on a drawing", ["noise", "input", *METHODS, *PRINTED], rows)


def table_2(data: Path, count: int | None) -> Iterator[str]:
    note, rng = drawing(), np.random.default_rng(2)

    def rows() -> Iterator[list[object]]:
        for (share, inliers), figures in list(TABLE_2.items())[:count]:
            for outliers, printed in list(zip(range(30, 90, 10), figures, strict=True))[:count]:
                noisy = with_noise(note, np.where(rng.random(note.shape) < share, inliers, outliers), rng)
                found = [dr.denoise(noisy, method, loss="l1").image for method in METHODS]
                yield [share, inliers, outliers, *(snr(note, x) for x in (noisy, *found)), *printed]

    columns = ["share", "inliers", "outliers", "input", *METHODS, *PRINTED]
    return table('Table 2: contaminated noise on a drawing, with loss="l1"', columns, rows())


def table_3(data: Path, count: int | None) -> Iterator[str]:
    rng = np.random.default_rng(3)

    def rows() -> Iterator[list[object]]:
        for sigma in (30, 50, 5)[:count]:
            found = []
            for name, printed in list(IMAGES.items())[:count]:
                truth = read(data, name)
                found.append(
                    [*scores(truth, with_noise(truth, sigma, rng)), *printed.get(sigma, (np.nan,) * 2)]
                )
                yield [name, sigma, *found[-1]]
            yield ["**mean**", sigma, *np.mean(found, axis=0)]

    return table(
        "Table 3: Gaussian noise on photographs", ["image", "noise", "input", *METHODS, *PRINTED], rows()
    )


def clean(data: Path, count: int | None) -> Iterator[str]:
    def row(name: str) -> list[object]:
        result = dr.denoise(truth := read(data, name))
        return [name, result.sigma, snr(truth, result.image)]

    return table("With no noise added", ["image", "its own noise", "auto"], map(row, list(IMAGES)[:count]))


def curves(path: Path, iterations: int) -> None:
    """Figures 9 to 11 at noise 25, and the images that the iterations end with."""
    note = drawing()
    noisy = with_noise(note, 25, np.random.default_rng(4))

    def variation(x: np.ndarray) -> float:
        return float(np.abs(dr.Gradient(x.shape) @ x).sum())

    def iterates(projection: str) -> list[np.ndarray]:
        seen, options = [noisy], {"cost": "anisotropic", "projection": projection}
        dr.denoise(
            noisy,
            "epigraph",
            options=options,
            iterations=iterations,
            callback=lambda s: seen.append(s.image()),
        )
        return seen

    printed = [noisy]
    dr.minimize_lifted(
        noisy, "anisotropic", method="hyperplanes", iterations=iterations, callback=printed.append
    )
    runs = {
        "exact": iterates("exact"),
        "hyperplanes": iterates("hyperplanes"),
        "as printed, alpha = 1": printed,
    }
    measures = {  # each with the printed curve's last value
        "NRMSE (dB)": (lambda x: -snr(note, x), -19),
        "normalised TV": (lambda x: variation(x) / variation(note), 1),
        "distance from the data": (lambda x: np.linalg.norm(x - noisy), None),
    }
    figure = Figure(figsize=(12, 8), layout="constrained")
    plots, pictures = figure.subplots(2, 3)
    for axes, (label, (measure, end)) in zip(plots, measures.items(), strict=True):
        for name, seen in runs.items():
            axes.plot([measure(x) for x in seen], label=name)
        if end is not None:
            axes.axhline(end, color="grey", linestyle=":", label="the paper's limit")
        axes.set(xlabel="iteration", ylabel=label, xscale="symlog", xlim=(0, iterations))
    plots[0].legend()
    for axes, (name, seen) in zip(pictures, runs.items(), strict=True):
        axes.imshow(seen[-1], cmap="gray", vmin=-25, vmax=note.max())
        axes.set(title=f"{name}: {snr(note, seen[-1]):.1f} dB", xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--out", type=Path, default=Path("results/denoising"))
    parser.add_argument("--quick", action="store_true", help="one row of each table, as a smoke test")
    arguments = parser.parse_args()
    if not (arguments.data / "classic").is_dir():
        parser.error(f"{arguments.data} has no folder classic; give the sample images' folder as --data")
    arguments.out.mkdir(parents=True, exist_ok=True)
    curves(arguments.out / "curves.png", 5 if arguments.quick else 200)
    with (arguments.out / "tables.md").open("w") as file:
        for study in (table_1, table_2, table_3, clean):
            for line in study(arguments.data, 1 if arguments.quick else None):
                print(line, flush=True)
                print(line, file=file)


if __name__ == "__main__":
    main()
