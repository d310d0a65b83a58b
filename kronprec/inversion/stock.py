"""`preconditioned_system`: the preconditioned problem, in the form that stock least-squares solvers take."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import fourier
from kronprec._util.memory import keep_on_heap
from kronprec._util.text import printable
from kronprec.inversion.least_squares import read_problem
from kronprec.operators.base import Layout, Operator, OperatorLike, by_parts, flatten
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.base import changes_nothing
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.edge.unknown import StripEdges
from kronprec.structure.penalty import Penalty, Regularizer


def preconditioned_system(
    K: OperatorLike,
    b: ArrayLike,
    P: OperatorLike,
    *,
    damp: float | None = None,
    regularizer: Regularizer | None = None,
    weights: ArrayLike | None = None,
) -> tuple[Operator, NDArray]:
    r"""Return the right-preconditioned problem, for the least-squares solvers of SciPy and PyLops.

    .. math:: A = \begin{bmatrix} W^{1/2} K \\ \mathrm{damp} \cdot L \end{bmatrix} P, \qquad
              \mathrm{rhs} = \begin{bmatrix} W^{1/2} b \\ 0 \end{bmatrix}

    If y minimises ``‖A y − rhs‖``, then ``x = P @ y`` minimises ``‖W^½(Kx − b)‖² + damp² ‖Lx‖²``. Pass both to
    SciPy's ``lsqr`` or ``lsmr``, or to PyLops' ``cgls`` or ``lsqr``.

    Give that solver no damp of its own. ``lsqr(K @ P, b, damp=...)`` penalises y instead of x, so it solves another
    problem, with no warning. So does PyLops' ``preconditioned_inversion(..., damp=...)``.

    Parameters
    ----------
    K : matrix or LinearOperator
        The forward operator.
    b : array_like
        The data: a flat vector, an image, or a batch of either on a trailing axis.
    P : matrix or LinearOperator
        A right preconditioner, with ``P @ P.H ≈ (KᴴWK + damp² LᴴL)⁻¹``.
    damp : float, optional
        The regularisation parameter. By default that of `P` if it is one of kronprec's, or else 0.
    regularizer : {"identity", "gradient", "laplacian"}, matrix, LinearOperator, or a list of those, optional
        The operator L. By default that of `P`, or else ``"identity"``.
    weights : array_like, optional
        The diagonal of W: the inverse variance of each entry of b, as one number, a flat vector or an image, which a
        batch shares. 0 means not measured, and b may be NaN there. By default those of `P`; pass 1 for none.

    Returns
    -------
    A : LinearOperator
        It takes and returns flat vectors. y has ``P.shape[1]`` entries, which is often more than x has.
    rhs : ndarray
        A flat vector, or for a batch a column for each member. It is in double precision, which the solver then works
        in. In single precision, a tight tolerance would let rounding grow without bound along the null space of P.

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
    problem, layout = read_problem(K, b, P, damp, regularizer, weights)
    problem = problem.whitened()
    right = problem.P
    if right is not None and changes_nothing(right):
        right = None
    A = PreconditionedSystem(problem.N.K, problem.N.damp, problem.N.penalty, right)
    rhs = np.zeros((len(problem.B), A.shape[0]), np.result_type(problem.dtype, np.float64))
    rhs[:, : problem.N.K.shape[0]] = flatten(problem.B)
    return A, Layout(flat=True, batch=layout.batch).write(rhs)


#: A step of a stock solver makes and frees about this many vectors, with those of the products.
_STEP_VECTORS = 8


class PreconditionedSystem(Operator, kind="preconditioned system"):
    """``[K; damp·L] @ P``, flat on both sides."""

    _K: Operator
    _damp: float
    L: Penalty
    P: Operator | None

    def __init__(self, K: Operator, damp: float, L: Penalty, P: Operator | None) -> None:
        self._K = K
        self._damp = damp
        self.L = L
        self.P = P
        right = self._K if self.P is None else self.P
        rows = self._K.shape[0] + self.L.rows
        dtype = np.result_type(self._K.dtype, right.dtype, 1j if self.L.dtype.kind == "c" else 1)
        super().__init__((right.shape[1],), (rows,), dtype)
        keep_on_heap(_STEP_VECTORS * rows * dtype.itemsize)

    def stored(self) -> tuple[Operator, float, Penalty, Operator | None]:
        return self._K, self._damp, self.L, self.P

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        edges = self._shared_transform()
        if edges:
            product = self._adjoint_by_spectra if adjoint else self._forward_by_spectra
            return by_parts(partial(product, edges), stack.astype(np.result_type(self.dtype, stack.dtype), copy=False))
        return self._adjoint_product(stack) if adjoint else self._forward_product(stack)

    def _forward_product(self, stack: NDArray) -> NDArray:
        X = stack if self.P is None else self.P.apply_flat(stack)
        return self._concatenated(self._K.apply(X.reshape(len(X), *self._K.dims)), X)

    def _adjoint_product(self, stack: NDArray) -> NDArray:
        data, X = self._split_rows(stack)
        back = self._K.apply(data, adjoint=True)
        X = np.add(X, back, out=X if X.dtype == back.dtype else None)
        return flatten(X) if self.P is None else self.P.apply_flat(X, adjoint=True)

    def _shared_transform(self) -> StripEdges | None:
        """Return P's parts if it ends with the transform that K begins with. Each product then takes one FFT less."""
        K = self._K
        P = self.P
        if not (isinstance(K, BlurOperator) and isinstance(P, EdgePreconditioner) and isinstance(P.edges, StripEdges)):
            return None
        # The crop between the two transforms can be left out only under the unknown boundary.
        sees_whole_grid = K.boundary == "unknown" and not any(any(axis.unseen) for axis in K.axes)
        same_grid = K.grid == P.edges.grid and P.dims == P.factor_dims
        return P.edges if sees_whole_grid and same_grid and self.dtype.kind != "c" else None

    def _forward_by_spectra(self, edges: StripEdges, Y: NDArray) -> NDArray:
        K = self._K
        Z = edges.to_spectra(Y)
        blurred = fourier.signal(Z * K.transfer.like(Z), edges.grid, K.dimsd)
        return self._concatenated(blurred, fourier.signal(Z, edges.grid, K.dims))

    def _adjoint_by_spectra(self, edges: StripEdges, stack: NDArray) -> NDArray:
        data, penalty = self._split_rows(stack)
        Z = fourier.spectrum(data, edges.grid)
        Z *= self._K.conjugate_transfer.like(Z)
        Z += fourier.spectrum(penalty, edges.grid)
        return edges.from_spectra(Z)

    def _concatenated(self, blurred: NDArray, X: NDArray) -> NDArray:
        """Return ``[Kx; damp·Lx]``. Each part is copied only once, as it may be a view of an FFT's grid."""
        penalty = self.L.forward(X.reshape(len(X), *self.L.dims))
        size = self._K.shape[0]
        out = np.empty((len(X), self.shape[0]), np.result_type(blurred.dtype, penalty.dtype), like=X)
        out[:, :size].reshape(blurred.shape)[...] = blurred
        np.multiply(penalty, self._damp, out=out[:, size:])
        return out

    def _split_rows(self, stack: NDArray) -> tuple[NDArray, NDArray]:
        """Return K's rows as images, and ``damp·Lᴴ`` times the rest."""
        K = self._K
        count = len(stack)
        penalty = self._damp * self.L.backward(stack[:, K.shape[0] :])
        return stack[:, : K.shape[0]].reshape(count, *K.dimsd), penalty.reshape(count, *K.dims)

    def __repr__(self) -> str:
        return printable(f"<[K; {self._damp:.3g}·L] @ P, {self.shape[0]}×{self.shape[1]}, {self.dtype}>")
