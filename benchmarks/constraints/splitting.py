"""Total variation to the same objective value, beside Chambolle–Pock, PyProximal and PyLops' `splitbregman`."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import peers
from benchmarks.cases import Case
from benchmarks.circulant_pcg import FourierBlur
from benchmarks.harness import Row, Run, allocated, column, quietly, timed
from benchmarks.restoring import quality
from benchmarks.restoring.speed import BLURS
from kronprec import plots

#: A peer is stopped here, which bounds the run time.
MAX_ITERATIONS = 3000
#: Chambolle–Pock gets the best pair of a primal step and of the data term's share of the dual step. The likeliest come
#: first, as each trial is stopped at the best count so far.
PRIMAL_STEPS = (20.0, 10.0, 40.0, 5.0, 80.0)
DATA_SHARES = (0.9, 0.7, 0.97)
Objective = Callable[[NDArray], float]
Callback = Callable[[NDArray], None] | None


def main(run: Run) -> None:
    run.sources.add("scikit-image's sample photographs")
    size = run.pick(256, 32)
    rows = []
    for (name, psf), boundary in list(itertools.product(BLURS.items(), ("unknown", "zero")))[run.pick(0, -1) :]:
        run.progress(f"{name}, {boundary}")
        b, truth = quality.photograph("camera", psf, 0.01, size)
        case = Case(name, psf, b, truth, boundary)
        rows.append(_compare(run, case.with_new_data(0.01) if boundary == "zero" else case))
    run.table(f"A {size}² photograph with 1% noise, at the weight that we choose", rows)
    if run.can_draw:
        labels = [f"{row['blur']}, {row['boundary']}" for row in rows]
        run.draw(plots.bars({"ours": column(rows, "over Chambolle–Pock")}, labels, xlabel="speed-up"))


def gradient(x: NDArray) -> NDArray:
    D = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=D[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=D[1, :, :-1])
    return D


def objective(K: FourierBlur, b: NDArray, damp: float, x: NDArray) -> float:
    x = np.float64(x).reshape(K.inputs)
    return np.sum((K.forward(x) - b) ** 2) / 2 + damp * np.hypot(*gradient(x)).sum()


def chambolle_pock(case: Case, damp: float, step: float, share: float) -> Iterator[NDArray]:
    """Yield the iterates, in single precision on cached FFTs. The data's dual gets `share` of the dual step."""
    K = FourierBlur(case)
    K.H = np.complex64(K.H)
    K.conjugate = np.complex64(K.conjugate)
    b = np.float32(case.b)
    x = np.pad(b, [((n - m) // 2, (n - m + 1) // 2) for n, m in zip(K.inputs, b.shape, strict=True)], "edge")
    extrapolated = x
    p = np.zeros_like(b)
    q = 0 * gradient(x)
    data_step = share / step
    gradient_step = (1 - share) / step / 8  # The gradient's squared norm is at most 8.
    while True:
        p = (p + data_step * (K.forward(extrapolated) - b)) / (1 + data_step)
        q += gradient_step * gradient(extrapolated)
        q *= damp / np.maximum(np.sqrt(q[0] ** 2 + q[1] ** 2), damp)
        descent = q[0] + q[1] - K.adjoint(p)
        descent[1:] -= q[0, :-1]
        descent[:, 1:] -= q[1, :, :-1]
        descent *= step
        x = x + descent
        extrapolated = x + descent
        yield x


def _compare(run: Run, case: Case) -> Row:
    damp = kp.solve(case.blur(), case.b, regularizer="tv").damp
    value = partial(objective, FourierBlur(case), case.b, damp)

    def ours(**options: Any) -> kp.Solution:
        return kp.solve(case.blur(), case.b, damp, regularizer="tv", **options)

    goal = value(ours().x)
    optimum = value(quietly(ours, rtol=1e-5, maxiter=run.pick(1000, 50)).x)
    limit = run.pick(MAX_ITERATIONS, 20)
    count = limit
    best_step = 10.0
    best_share = 0.9
    for step, share in itertools.product(run.pick(PRIMAL_STEPS, (10.0,)), run.pick(DATA_SHARES, (0.9,))):
        iterates = itertools.islice(chambolle_pock(case, damp, step, share), count)
        needed = next((k for k, x in enumerate(iterates, 1) if value(x) <= goal), None)
        if needed is not None:
            count = needed
            best_step = step
            best_share = share

    def tuned() -> NDArray:
        return next(itertools.islice(chambolle_pock(case, damp, best_step, best_share), count - 1, None))

    seconds = run.best_times({"ours": ours, "peer": tuned})
    row = {
        "blur": case.name,
        "boundary": case.boundary,
        "iterations": ours().iterations,
        "ms": 1e3 * seconds["ours"],
        "above the optimum": goal / optimum - 1,
        "memory in images": allocated(ours) / case.b.nbytes,
        "its iterations": count,
        "over Chambolle–Pock": seconds["peer"] / seconds["ours"],
    }
    if case.boundary != "zero":
        return row
    for name, peer in {"PyProximal": _pyproximal, "splitbregman": _splitbregman}.items():
        time, reached = peer(case, damp, best_step, value, goal, limit)
        row |= {f"over {name}": time / seconds["ours"], f"{name} above the optimum": reached / optimum - 1}
    return row


def _first_to(goal: float, value: Objective, solve: Callable[[int, Callback], None], limit: int) -> tuple[float, float]:
    """Return the time that ``solve(iterations, callback)`` takes to the goal, and the objective that it reaches.

    A solver that never reaches the goal is timed to its least objective.
    """
    values: list[float] = []

    def watch(x: NDArray) -> None:
        values.append(value(x))
        if values[-1] <= goal:
            raise StopIteration

    try:
        solve(limit, watch)
    except StopIteration:
        limit = len(values)
    else:
        limit = 1 + int(np.argmax(np.array(values) <= 1.001 * min(values)))
    return timed(solve, limit, None)[0], values[limit - 1]


def _pyproximal(case: Case, damp: float, step: float, value: Objective, goal: float, limit: int) -> tuple[float, float]:
    """Time its primal–dual method on stock operators, at the best step of our Chambolle–Pock."""
    size = case.b.size
    scale = 0.12  # Scaling the gradient so gives the data term a share of 0.9 of the dual step.

    def solve(count: int, callback: Callback) -> None:
        A = pylops.VStack([peers.convolution(case), scale * pylops.Gradient(case.b.shape, kind="forward")])
        terms = [pyproximal.L2(b=case.b.ravel()), pyproximal.L21(2, damp / scale)]
        g = pyproximal.VStack(terms, nn=[size, 2 * size])
        free = pyproximal.Box(-np.inf, np.inf)
        pyproximal.optimization.primaldual.PrimalDual(
            free, g, A, case.b.ravel(), step, 0.89 / step, niter=count, callback=callback
        )

    return _first_to(goal, value, solve, limit)


def _splitbregman(
    case: Case, damp: float, step: float, value: Objective, goal: float, limit: int
) -> tuple[float, float]:
    """Its total variation is anisotropic, so it has another optimum, and is timed to its closest approach."""
    derivatives = [pylops.FirstDerivative(case.b.shape, axis, kind="forward") for axis in (0, 1)]
    # The weight of its prior is the square of `epsRL1s`, over `mu`. A share of 0.8 makes up for the other norm.
    threshold = 0.03

    def solve(count: int, callback: Callback) -> None:
        pylops.optimization.sparsity.splitbregman(
            peers.convolution(case),
            case.b.ravel(),
            derivatives,
            x0=case.b.ravel(),
            niter_outer=count,
            niter_inner=1,
            mu=threshold**2 / (0.8 * damp),
            epsRL1s=[threshold] * 2,
            tol=0,
            callback=callback,
            iter_lim=5,
        )

    return _first_to(goal, value, solve, limit // 20)
