"""Total variation to one objective, beside Chambolle–Pock, PyProximal and PyLops' `splitbregman`."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import expert, peers
from benchmarks.cases import Case
from benchmarks.harness import Row, Run, allocated, quietly, timed
from benchmarks.restoring import quality
from benchmarks.restoring.speed import BLURS
from kronprec import plots

LIMIT = 3000


def main(run: Run) -> None:
    run.sources.add("scikit-image's sample photographs")
    rows, size = [], run.pick(256, 32)
    for (name, psf), boundary in list(itertools.product(BLURS.items(), ("unknown", "zero")))[run.pick(0, -1) :]:
        run.progress(f"{name}, {boundary}")
        b, truth = quality.photograph("camera", psf, 0.01, size)
        case = Case(name, psf, b, truth, boundary)
        rows.append(_race(run, case.with_new_data(0.01) if boundary == "zero" else case))
    run.table(f"A {size}² photograph with 1% noise, at the weight that we choose", rows)
    labels = [f"{row['blur']}, {row['boundary']}" for row in rows]
    run.draw(plots.bars({"ours": [row["over Chambolle–Pock"] for row in rows]}, labels, xlabel="speed-up"))


def gradient(x: NDArray) -> NDArray:
    D = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=D[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=D[1, :, :-1])
    return D


def objective(K: expert.FourierBlur, b: NDArray, damp: float, x: NDArray) -> float:
    x = np.float64(x).reshape(K.inputs)
    return np.sum((K.forward(x) - b) ** 2) / 2 + damp * np.hypot(*gradient(x)).sum()


def chambolle_pock(case: Case, damp: float, step: float, share: float) -> Iterator[NDArray]:
    """Yield the iterates, in single precision on cached FFTs. The data's dual gets `share` of the dual step."""
    K, b = expert.FourierBlur(case), np.float32(case.b)
    K.H, K.conjugate = np.complex64(K.H), np.complex64(K.conjugate)
    x = np.pad(b, [((n - m) // 2, (n - m + 1) // 2) for n, m in zip(K.inputs, b.shape, strict=True)], "edge")
    ahead, p, q, on_data, on_gradient = x, np.zeros_like(b), 0 * gradient(x), share / step, (1 - share) / step / 8
    while True:
        p = (p + on_data * (K.forward(ahead) - b)) / (1 + on_data)
        q += on_gradient * gradient(ahead)
        q *= damp / np.maximum(np.sqrt(q[0] ** 2 + q[1] ** 2), damp)
        descent = q[0] + q[1] - K.adjoint(p)
        descent[1:] -= q[0, :-1]
        descent[:, 1:] -= q[1, :, :-1]
        descent *= step
        x = x + descent
        ahead = x + descent
        yield x


def _race(run: Run, case: Case) -> Row:
    damp = kp.solve(case.blur(), case.b, regularizer="tv").damp
    value = partial(objective, expert.FourierBlur(case), case.b, damp)

    def ours(**options: Any) -> Any:
        return kp.solve(case.blur(), case.b, damp, regularizer="tv", **options)

    goal, optimum = value(ours().x), value(quietly(ours, rtol=1e-5, maxiter=run.pick(1000, 50)).x)
    count, best = run.pick(LIMIT, 20), (10.0, 0.9)
    for steps in itertools.product(
        run.pick((20.0, 10.0, 40.0, 5.0, 80.0), (10.0,)), run.pick((0.9, 0.7, 0.97), (0.9,))
    ):
        iterates = itertools.islice(chambolle_pock(case, damp, *steps), count)
        count, best = next(((k, steps) for k, x in enumerate(iterates, 1) if value(x) <= goal), (count, best))
    contestants = {
        "ours": ours,
        "peer": lambda: next(itertools.islice(chambolle_pock(case, damp, *best), count - 1, None)),
    }
    seconds = run.race(contestants)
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
    for name, peer in (
        {"PyProximal": _pyproximal, "splitbregman": _splitbregman}.items() if case.boundary == "zero" else ()
    ):
        time, reached = peer(case, damp, best[0], value, goal, run.pick(LIMIT, 20))
        row |= {f"over {name}": time / seconds["ours"], f"{name} above the optimum": reached / optimum - 1}
    return row


def _first_to(
    goal: float, value: Callable[[NDArray], float], solve: Callable[..., Any], limit: int
) -> tuple[float, float]:
    """Return the time that ``solve(iterations, callback)`` takes to the goal, or to its least objective, and that."""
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


def _pyproximal(case: Case, damp: float, step: float, value: Any, goal: float, limit: int) -> tuple[float, float]:
    """Its primal–dual method on stock operators, at the best step of ours."""
    size, scale = case.b.size, 0.12  # The gradient is scaled as a share of 0.9 would.

    def solve(count: int, callback: Any) -> None:
        A = pylops.VStack([peers.convolution(case), scale * pylops.Gradient(case.b.shape, kind="forward")])
        terms = [pyproximal.L2(b=case.b.ravel()), pyproximal.L21(2, damp / scale)]
        g, free = pyproximal.VStack(terms, nn=[size, 2 * size]), pyproximal.Box(-np.inf, np.inf)
        pyproximal.optimization.primaldual.PrimalDual(
            free, g, A, case.b.ravel(), step, 0.89 / step, niter=count, callback=callback
        )

    return _first_to(goal, value, solve, limit)


def _splitbregman(case: Case, damp: float, step: float, value: Any, goal: float, limit: int) -> tuple[float, float]:
    """It penalises each axis's differences apart, so it has another optimum, and is timed to its closest approach."""
    derivatives = [pylops.FirstDerivative(case.b.shape, axis, kind="forward") for axis in (0, 1)]
    # The weight of its prior is the square of `epsRL1s`, over `mu`. A share of 0.8 makes up for the other norm.
    threshold = 0.03

    def solve(count: int, callback: Any) -> None:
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
