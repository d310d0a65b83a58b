"""`deblur` with no settings against scikit-image's filters, each tuned against the true image."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.signal
from numpy.typing import NDArray
from skimage import color, data, restoration, util

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column, timed
from kronprec import gallery, plots

PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea", "coins", "rocket")
BLURS = {
    "shake 21": gallery.shake(21, seed=7),
    "shake 31": gallery.shake(31, seed=8),
    "defocus 5": gallery.defocus(5.0),
    "Gaussian 2": gallery.gaussian(2.0),
}
PEERS = ("wiener", "richardson_lucy", "padded wiener")


def main(run: Run) -> None:
    rows = []
    summary = []
    for noise in 0.005, 0.02:
        for name in run.pick(PHOTOGRAPHS, PHOTOGRAPHS[:1]):
            run.progress(f"{name}, {noise:.1%} noise")
            for blur, psf in list(BLURS.items())[: run.pick(None, 1)]:
                b, truth = photograph(name, psf, noise, run.pick(256, 48))
                rows.append({"noise": noise, "photograph": name, "blur": blur, **_compare(run, b, psf, truth)})
        summary += _summarize([row for row in rows if row["noise"] == noise])
    run.sources.add("scikit-image's sample photographs")
    run.table("PSNR in dB, and seconds, of each case", rows, show=False)
    run.table("Means over the cases, and our lead", summary)
    run.table("The real problems, with only the centre given", (_real(run, name) for name in cases.REAL))
    if run.can_draw:
        labels = [f"{row['method']}, {row['noise']:.1%} noise" for row in summary]
        run.draw(plots.bars({"mean over the cases": column(summary, "PSNR (dB)")}, labels, xlabel="PSNR (dB)"))


def photograph(name: str, psf: NDArray, noise: float, size: int) -> tuple[NDArray, NDArray]:
    """Return the middle of a blurred photograph, with noise relative to its norm, and the truth there."""
    scene = util.img_as_float(getattr(data, name)())
    scene = color.rgb2gray(scene) if scene.ndim == 3 else scene
    middle = tuple(slice((length - size) // 2, (length + size) // 2) for length in scene.shape)
    b = scipy.signal.fftconvolve(scene, psf, "same")[middle]
    return b + noise * np.sqrt(np.mean(b**2)) * np.random.default_rng(0).standard_normal(b.shape), scene[middle]


def psnr(image: NDArray, truth: NDArray) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def _compare(run: Run, b: NDArray, psf: NDArray, truth: NDArray) -> Row:
    def padded_wiener(balance: float, width: int) -> NDArray:
        padded = restoration.wiener(np.pad(b, width, "symmetric"), psf, balance, clip=False)
        return padded[width:-width, width:-width]

    balances = np.geomspace(1e-5, 100, run.pick(36, 4))
    candidates: dict[str, list[Callable[[], NDArray]]] = {
        "blurred": [lambda: b],
        "wiener": [partial(restoration.wiener, b, psf, balance, clip=False) for balance in balances],
        "richardson_lucy": [
            partial(restoration.richardson_lucy, np.maximum(b, 0), psf, count)
            for count in run.pick((1, 2, 3, 5, 8, 12, 20, 35, 60), (2,))
        ],
        "padded wiener": [
            partial(padded_wiener, balance, width * len(psf)) for balance in balances for width in (1, 3)
        ],
        "deblur": [partial(kp.deblur, b, psf)],
    }
    row = {}
    for method, settings in candidates.items():
        # The peers may also clip to the range of the truth, which they are told. Our result is scored as it comes.
        scores = [psnr(np.clip(call(), 0, 1) if method in PEERS else call(), truth) for call in settings]
        best = settings[int(np.argmax(scores))]
        row |= {method: max(scores), f"{method} (s)": min(timed(best)[0] for _ in range(run.pick(3, 1)))}
    return row


def _summarize(rows: list[Row]) -> list[Row]:
    summary = []
    for method in "blurred", *PEERS, "deblur":
        lead = [row["deblur"] - row[method] for row in rows]
        means = {"noise": rows[0]["noise"], "method": method, "PSNR (dB)": float(np.mean(column(rows, method)))}
        if method != "blurred":
            means["ms"] = 1e3 * float(np.mean(column(rows, f"{method} (s)")))
        if method != "deblur":
            means |= {"our mean lead": float(np.mean(lead)), "our least lead": min(lead)}
        summary.append(means)
    return summary


def _real(run: Run, name: str) -> Row:
    run.progress(name)
    case = cases.load(run, name).invariant()
    restored = kp.deblur(case.b, case.psf, center=case.center, full_output=True)
    damp = kp.choose_damp(case.blur(), case.b)
    seconds = run.best_times(
        {"deblur": partial(kp.deblur, case.b, case.psf, center=case.center), "pcgls": partial(case.solve, damp)}, 3
    )
    return {
        "problem": case.name,
        "blurred error": case.error(case.b),
        "deblur error": case.error(restored.image),
        "pcgls error": case.error(case.solve(damp).x),
        "deblur (s)": seconds["deblur"],
        "iterations": restored.result.iterations,
        "times the pcgls solve": seconds["deblur"] / seconds["pcgls"],
    }
