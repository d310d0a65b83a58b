"""`damp_curve` beside a dense SVD for its accuracy, and beside a loop of solves for its cost."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

import kronprec as kp
from benchmarks.harness import Row, Run, column, quietly, timed
from kronprec import gallery, plots

DAMPS = np.geomspace(3e-3, 1, 30)


def main(run: Run) -> None:
    run.sources.add("gallery")
    few = run.pick(None, 1)
    small = list(problems(run.pick(36, 20)))[:few]
    large = list(problems(run.pick(192, 20)))[:few]
    rows = [
        {"problem": name, **_accuracy(*tiny), **_cost(*big)}
        for (name, *tiny), (_, *big) in zip(small, large, strict=True)
    ]
    run.table("Thirty damps: the worst relative errors at 36 × 44, and the cost at 192 × 240", rows)
    if run.can_draw:
        shares = {"damp_curve": column(rows, "over the loop")}
        run.draw(plots.bars(shares, column(rows, "problem"), xlabel="time over that of thirty solves"))


def problems(side: int) -> Iterator[tuple[str, pylops.LinearOperator, NDArray, dict[str, Any]]]:
    """Yield each one's name, operator, data and options."""
    shape = (side, side + side // 4 - side // 4 % 2)
    rng = np.random.default_rng(11)
    moffat = kp.BlurOperator(gallery.moffat(3.0, aspect=0.6, angle=70, shape=13), shape)
    shake = gallery.shake(11, seed=12)
    operators = {
        "Moffat, zero boundary": (moffat, {}),
        "shake, reflexive": (kp.BlurOperator(shake, shape, "reflexive"), {}),
        "defocus, unknown, gradient": (
            kp.BlurOperator(gallery.defocus(3.0), shape, "unknown"),
            {"regularizer": "gradient"},
        ),
        "super-resolution": (pylops.Restriction(shape, range(0, shape[1], 2), axis=1) @ moffat, {}),
        "uneven weights": (moffat, {"weights": rng.uniform(0.2, 2, shape) * (rng.random(shape) > 0.2)}),
    }
    for name, (A, options) in operators.items():
        b = np.reshape(A @ gallery.landscape(A.dims, seed=8).ravel(), A.dimsd)
        yield name, A, b + 0.01 * rng.standard_normal(b.shape), options


def dense_curve(
    A: pylops.LinearOperator, b: NDArray, damps: NDArray, regularizer: str = "identity", weights: NDArray | None = None
) -> list[NDArray]:
    """Return the residuals' norms, the penalties' and the traces, by a generalised SVD."""
    root = np.sqrt(np.ones(b.size) if weights is None else weights.ravel())
    size = A.shape[1]
    K = root[:, None] * (A @ np.eye(size))
    data = root * b.ravel()
    L = np.eye(size) if regularizer == "identity" else pylops.Gradient(A.dims, kind="forward").tosparse().toarray()
    U, cosines, _ = np.linalg.svd(np.linalg.qr(np.vstack([K, L])).Q[: len(K)], full_matrices=False)
    sines = np.sqrt(np.maximum(1 - cosines**2, 0))
    coefficients = U.T @ data
    filters = cosines / (cosines**2 + (np.reshape(damps, (-1, 1)) * sines) ** 2)
    residuals = np.linalg.norm(data - (filters * cosines * coefficients) @ U.T, axis=1)
    return [residuals, np.linalg.norm(filters * sines * coefficients, axis=1), filters @ cosines]


def _accuracy(A: pylops.LinearOperator, b: NDArray, options: dict[str, Any]) -> Row:
    curve = kp.damp_curve(A, b, DAMPS, **options)
    ours = {"residual": curve.residual_norms, "penalty": curve.penalty_norms, "trace": curve.freedom}
    exact = dense_curve(A, b, DAMPS, **options)
    return {name: np.abs(values / true - 1).max() for (name, values), true in zip(ours.items(), exact, strict=True)}


def _cost(A: pylops.LinearOperator, b: NDArray, options: dict[str, Any]) -> Row:
    seconds, curve = timed(kp.damp_curve, A, b, DAMPS, **options)
    loop, solutions = timed(lambda: [quietly(kp.solve, A, b, damp, **options) for damp in DAMPS])
    root = np.sqrt(options.get("weights", np.ones(b.shape))).ravel()
    residuals = [np.linalg.norm(root * (np.ravel(A @ each.x.ravel()) - b.ravel())) for each in solutions]
    return {
        "seconds": seconds,
        "over the loop": seconds / loop,
        "residual against the loop's": np.abs(curve.residual_norms / residuals - 1).max(),
    }
