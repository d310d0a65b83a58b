"""The preconditioned problem in the form that stock least-squares solvers take."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._operator import Layout, Operator, OperatorLike, flatten
from kronprec._text import printable
from kronprec.solvers.pcgls.public import read_problem
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.penalty import Regularizer


def preconditioned_system(
    K: OperatorLike, b: ArrayLike, P: OperatorLike, *, damp: float | None = None, regularizer: Regularizer | None = None
) -> tuple[Operator, NDArray]:
    """Return ``A = [K; damp·L] @ P`` and ``rhs = [b; 0]``.

    If y minimises ``‖A y − rhs‖``, then ``x = P @ y`` is the Tikhonov solution. Give the solver no `damp` of its own:
    that would penalise y instead of x. `damp` and `regularizer` default to those that `P` was built for.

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
        self.blur, self.P, self.factor, self.L = problem.N.K, problem.P, problem.N.damp, problem.N.penalty
        right = self.blur if self.P is None else self.P
        rows = self.blur.shape[0] + self.L.rows
        super().__init__(
            (right.shape[1],),
            (rows,),
            np.result_type(self.blur.dtype, right.dtype, 1j if self.L.dtype.kind == "c" else 1),
        )

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        K, P, L = self.blur, self.P, self.L
        if adjoint:
            data, penalty = np.split(stack, [K.shape[0]], axis=1)
            X = K.apply_flat(data, adjoint=True) + self.factor * flatten(L.backward(penalty))
            return X if P is None else P.apply_flat(X, adjoint=True)
        X = stack if P is None else P.apply_flat(stack)
        return np.hstack([K.apply_flat(X), self.factor * L.forward(X.reshape(len(X), *L.dims))])

    def __repr__(self) -> str:
        return printable(f"<[K; {self.factor:.3g}·L] @ P, {self.shape[0]}×{self.shape[1]}, {self.dtype}>")
