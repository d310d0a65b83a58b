"""The last test within bounds, alone: from a cold start, with exact solves on the faces."""

import numpy as np
from scipy import optimize

from kronprec.solvers.newton import run_newton
from kronprec.solvers.problem import Bounds, Controls, InverseProblem
from kronprec.solvers.result import ended
from kronprec.structure.normal import Normal


def outcome(seed, size=12):
    """Return whether it says that it converged, and its error, for a non-negative fit of condition number 1e6."""
    rng = np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((size + 3, size))).Q
    V = np.linalg.qr(rng.standard_normal((size, size))).Q
    A = U * np.logspace(0, -6, size) @ V.T
    b = A @ rng.standard_normal(size).clip(0) + 1e-5 * rng.standard_normal(size + 3)

    def on_face(problem, controls):
        x = controls.x0[0].copy()
        x[problem.face.free] += np.linalg.lstsq(A[:, problem.face.free], b - A @ x)[0]
        return ended(x[None], [(0, 0), (0, 0)], "rtol", 0.0)

    problem = InverseProblem(Normal.read(A, 0.0, "identity"), b[None], bounds=Bounds(0.0, None))
    start = ended(np.ones((1, size)), [(0, 0)], "rtol", None)
    result = run_newton(problem, Controls(), start, 0.0, on_face, snapped=False)
    expected = optimize.nnls(A, b)[0]
    return result.converged, np.linalg.norm(result.x[0] - expected) / np.linalg.norm(expected - expected.mean())


def test_short_steps_prove_nothing_while_a_new_multiplier_has_the_wrong_sign():
    converged, errors = np.transpose([outcome(seed) for seed in range(80)])
    assert converged.mean() > 0.85
    assert errors[converged > 0].max() < 0.02
