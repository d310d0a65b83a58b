"""The preconditioned problem in the form that stock least-squares solvers take."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._operator import Layout, Operator, OperatorLike, flatten
from kronprec._text import printable
from kronprec.preconditioners.base import IdentityPreconditioner
from kronprec.preconditioners.deferred import resolved
from kronprec.solvers.pcgls.public import read_problem
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.penalty import Regularizer


def preconditioned_system(
    K: OperatorLike, b: ArrayLike, P: OperatorLike, *, damp: float | None = None, regularizer: Regularizer | None = None
) -> tuple[Operator, NDArray]:
    """Return ``A = [K; damp·L] @ P`` and ``rhs = [b; 0]``.

    If y minimises ``‖A y − rhs‖``, then ``x = P @ y`` is the Tikhonov solution. Give the solver no `damp` of its own:
    that would penalise y instead of x. `damp` and `regularizer` default to those that `P` was built for.

    Returns
    -------
    A : LinearOperator
    rhs : ndarray

    Examples
    --------
    >>> from scipy.sparse.linalg import lsqr
    >>> from kronprec import gallery, pcgls, preconditioner
    >>> problem = gallery.problem("moffat", (32, 40))
    >>> P = preconditioner(problem.K, 0.05)
    >>> A, rhs = preconditioned_system(problem.K, problem.b, P)
    >>> x = P @ lsqr(A, rhs, atol=1e-10, btol=1e-10)[0]
    >>> np.allclose(x, pcgls(problem.K, problem.b.ravel(), P, rtol=1e-10).x, atol=1e-6)
    True
    """
    problem, layout = read_problem(K, b, P, damp, regularizer)
    A = Stacked(problem)
    rhs = np.zeros((len(problem.B), A.shape[0]), problem.dtype)
    rhs[:, : problem.N.K.shape[0]] = flatten(problem.B)
    return A, Layout(flat=True, batch=layout.batch).write(rhs)


class Stacked(Operator):
    """``[K; damp·L] @ P``, flat on both sides."""

    def __init__(self, problem: InverseProblem) -> None:
        self.blur, self.factor, self.L = problem.N.K, problem.N.damp, problem.N.penalty
        self.P = None if isinstance(resolved(problem.P), IdentityPreconditioner) else problem.P
        right = self.blur if self.P is None else self.P
        rows = self.blur.shape[0] + self.L.rows
        super().__init__(
            (right.shape[1],),
            (rows,),
            np.result_type(self.blur.dtype, right.dtype, 1j if self.L.dtype.kind == "c" else 1),
        )

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self._gathered(stack) if adjoint else self._stacked(stack)

    def _stacked(self, stack: NDArray) -> NDArray:
        """Each product goes straight to its place, as it may be a window on an FFT's grid."""
        K, L, count = self.blur, self.L, len(stack)
        X = stack if self.P is None else self.P.apply_flat(stack)
        blurred, rough = K.apply(X.reshape(count, *K.dims)), L.forward(X.reshape(count, *L.dims))
        out = np.empty((count, self.shape[0]), np.result_type(blurred, rough))
        out[:, : K.shape[0]].reshape(blurred.shape)[...] = blurred
        np.multiply(rough, self.factor, out=out[:, K.shape[0] :])
        return out

    def _gathered(self, stack: NDArray) -> NDArray:
        K, count = self.blur, len(stack)
        back = K.apply(stack[:, : K.shape[0]].reshape(count, *K.dimsd), adjoint=True)
        X = self.factor * self.L.backward(stack[:, K.shape[0] :]).reshape(back.shape)
        X = np.add(X, back, out=X if X.dtype == back.dtype else None)
        return flatten(X) if self.P is None else self.P.apply_flat(X, adjoint=True)

    def __repr__(self) -> str:
        return printable(f"<[K; {self.factor:.3g}·L] @ P, {self.shape[0]}×{self.shape[1]}, {self.dtype}>")
