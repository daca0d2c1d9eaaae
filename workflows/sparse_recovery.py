"""The experiments of Wu and Sun (2012), and a check of the wavelet prior's automatic strength.

    python workflows/sparse_recovery.py [spikes] [table] [strength] [--data DIR] [--out DIR] [--quick]

Each study prints a table, and writes it and its pictures to the output folder.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import daskrestore as dr

METHODS = ("sgcs", "sparsa", "gpsr", "sgp", "msgp", "fista", "ist")
PRINTED = {  # Table 1: the iterations, seconds and SNR of the first five methods
    "house_256": [
        (53, 12.15, 30.68),
        (19, 0.85, 30.35),
        (25, 1.28, 30.44),
        (38, 5.27, 30.61),
        (16, 0.78, 30.82),
    ],
    "cameraman_256": [
        (59, 9.55, 22.42),
        (19, 0.87, 23.64),
        (23, 1.06, 22.67),
        (48, 4.81, 22.50),
        (17, 0.79, 23.36),
    ],
    "barbara_512": [
        (150, 234.05, 22.95),
        (29, 7.08, 23.72),
        (41, 12.78, 22.93),
        (62, 42.12, 23.06),
        (26, 6.92, 23.09),
    ],
}
KERNEL = 1 / (1 + np.add.outer(np.arange(-4, 5) ** 2, np.arange(-4, 5) ** 2))  # formula (4.6)
KERNEL /= KERNEL.sum()


def spike_problem(m: int = 1024, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A with orthonormal rows, b, the true signal and the strength. For m = 1024 there are 50 spikes."""
    rng, n, spikes = np.random.default_rng(seed), 4 * m, 50 * m // 1024
    A = rng.standard_normal((m, n))
    A = np.linalg.solve(np.linalg.cholesky(A @ A.T), A)
    truth = np.zeros(n)
    truth[rng.choice(n, spikes, replace=False)] = rng.choice([-1, 1], spikes)
    b = A @ truth + 0.01 * rng.standard_normal(m)
    return A, b, truth, 0.05 * np.abs(A.T @ b).max()


def spikes(arguments: argparse.Namespace) -> Iterator[str]:
    """Figures 1 and 2, and what each method needs to come within 1e-4 of the optimum."""
    A, b, truth, strength = spike_problem(128 if arguments.quick else 1024)
    runs = {method: dr.lasso(A, b, strength, method, continuation=False) for method in METHODS}
    runs["msgp, debiased"] = debiased = dr.lasso(A, b, strength, "msgp", continuation=False, debias=True)
    least = min(run.history[-1].objective for run in runs.values())
    yield "| Method | Iterations | Products | Seconds | Spikes found | MSE |"
    yield "|---|---|---|---|---|---|"
    for name, run in runs.items():
        near = next(entry for entry in run.history if entry.objective <= least * (1 + 1e-4))
        cost = f"{near.iteration} | {near.products} | {near.seconds:.2f}" if name in METHODS else " | | "
        found = f"{np.count_nonzero(run.solution * truth > 0.5)} of {np.count_nonzero(truth)}"
        yield f"| {name} | {cost} | {found} | {np.mean((run.solution - truth) ** 2):.1e} |"

    signals = {
        "Original": truth,
        "Observed": b,
        "MSGP": runs["msgp"].solution,
        "MSGP, debiased": debiased.solution,
    }
    figure = Figure((9, 7), layout="constrained")
    for axes, (title, signal) in zip(figure.subplots(len(signals)), signals.items(), strict=True):
        axes.plot(signal, linewidth=0.6)
        axes.set(title=title, xlim=(0, signal.size), ylim=None if signal is b else (-1.1, 1.1))
    figure.savefig(arguments.out / "spikes.png")

    figure = Figure((12, 4), layout="constrained")
    for axes, cost in zip(
        figure.subplots(1, 3, sharey=True), ["iteration", "products", "seconds"], strict=True
    ):
        for method in METHODS:
            history = [entry for entry in runs[method].history if entry.objective > least * (1 + 1e-9)]
            excess = [entry.objective / least - 1 for entry in history]
            axes.semilogy([getattr(entry, cost) for entry in history], excess, label=method)
        axes.set_xlabel(cost)
    figure.axes[0].set_ylabel("objective / optimum - 1")
    figure.axes[0].legend()
    figure.savefig(arguments.out / "objective.png")


def snr(truth: np.ndarray, image: np.ndarray) -> float:
    """Formula (4.7)."""
    return float(10 * np.log10(np.sum(truth**2) / np.sum((truth - image) ** 2)))


def observe(
    arguments: argparse.Namespace, name: str, noise: float, boundary: str
) -> tuple[np.ndarray, np.ndarray]:
    """A classic image in grey levels, and the same with blur and noise."""
    truth = dr.open_image(arguments.data / "classic" / f"{name}.png").values.astype(np.float32)
    truth = truth[96:160, 96:160] if arguments.quick else truth
    draws = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    return truth, dr.Blur(KERNEL, truth.shape, boundary) @ truth + noise * draws


def table(arguments: argparse.Namespace) -> Iterator[str]:
    """Table 1. As there, SGCS sets an objective, and the other methods run until they reach it.

    The paper's rule for stopping SGCS depends on details that it does not give, so SGCS takes the printed
    number of iterations.
    """
    yield "| Image | Method | Iterations | printed | Seconds | printed | SNR | printed |"
    yield "|---|---|---|---|---|---|---|---|"
    figure = Figure((10, 10.5), layout="constrained")
    for row, (name, printed) in zip(figure.subplots(3, 3), PRINTED.items(), strict=True):
        truth, b = observe(arguments, name, 0.05, "periodic")
        W = dr.Wavelet("haar", truth.shape)
        A = dr.Blur(KERNEL, truth.shape, "periodic") @ W.T
        images, goal = {}, 0.0
        for method, (iterations, seconds, quality) in zip(METHODS, printed, strict=False):
            run = dr.lasso(
                A,
                b,
                0.0005,
                method,
                continuation=False,
                iterations=1000 if goal else iterations // (10 if arguments.quick else 1),
                callback=lambda step, goal=goal: step.objective <= goal,
            )
            goal, images[method] = goal or run.history[-1].objective, W.T @ run.solution
            yield (
                f"| {name} | {method} | {run.iterations} | {iterations} | {run.seconds:.2f} | {seconds:.2f} "
                f"| {snr(truth, images[method]):.2f} | {quality:.2f} |"
            )
        for axes, title, image in zip(
            row, [name, "blurred", "MSGP"], [truth, b, images["msgp"]], strict=True
        ):
            axes.imshow(image, cmap="gray", vmin=0, vmax=255)
            axes.set_title(title if image is truth else f"{title}: {snr(truth, image):.2f} dB")
            axes.set_axis_off()
    figure.savefig(arguments.out / "table.png")


def strength(arguments: argparse.Namespace) -> Iterator[str]:
    """The automatic strength beside the best one, which is sought in steps of a factor of 1.25."""
    yield "| Image | Noise | Blurred SNR | Automatic strength | SNR | Best strength | SNR |"
    yield "|---|---|---|---|---|---|---|"
    for name in arguments.images[: 1 if arguments.quick else None]:
        for noise in (2, 10):
            truth, b = observe(arguments, name, noise, "reflect")
            auto = dr.deconvolve(b, KERNEL, prior="wavelet")
            best, quality = auto.strength, snr(truth, auto.image)
            for factor in (1.25, 0.8):
                while True:
                    tried = snr(
                        truth, dr.deconvolve(b, KERNEL, prior="wavelet", strength=best * factor).image
                    )
                    if tried <= quality:
                        break
                    best, quality = best * factor, tried
                if best != auto.strength:
                    break
            yield (
                f"| {name} | {noise} | {snr(truth, b):.2f} | {auto.strength:.3g} | {snr(truth, auto.image):.2f} "
                f"| {best:.3g} | {quality:.2f} |"
            )


def main() -> None:
    studies = {study.__name__: study for study in (spikes, table, strength)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--out", type=Path, default=Path("results/sparse"))
    parser.add_argument(
        "--images", nargs="+", default=[*PRINTED, "peppers_256"], help="for the study of strength"
    )
    parser.add_argument("--quick", action="store_true", help="small problems, as a smoke test")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(studies)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies or studies:
        with open(arguments.out / f"{name}.md", "w") as report:
            for line in studies[name](arguments):
                print(line, flush=True)
                print(line, file=report)
        print()


if __name__ == "__main__":
    main()
