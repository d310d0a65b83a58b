"""The rule for a grid with one axis too long for a dense basis, along which N is banded."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft

from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, by_axis, column_grams, long_axis, outer, total
from kronprec.preconditioners.banded import Stencil, of_rows
from kronprec.preconditioners.base import Choice, Choose, Preconditioner, Target, Traits
from kronprec.preconditioners.combinators import ProductPreconditioner
from kronprec.preconditioners.fast_diagonalization import PencilAxis, is_stiff
from kronprec.preconditioners.transforms import cosine_preconditioner
from kronprec.preconditioners.weighted import exact_factor
from kronprec.structure.description import Square
from kronprec.structure.form import eye
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import scaled
from kronprec.structure.probes import LONGEST_AXIS

#: N may couple pixels at most this far apart along the long axis. The work on each line grows with the square.
_MOST_REACH = 32
#: A factor of the whole N is made at once if it costs at most this many plain iterations: the lines' take as long.
_AT_ONCE = 100


def long_grid(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule. A blur is left to the FFT."""
    axis = int(np.argmax(N.dims))
    if len(N.dims) == 1 or (long_axis(N.dims) is None and N.dims[axis] <= LONGEST_AXIS):
        return None
    if sorted(N.dims)[-2] > LONGEST_AXIS or N.penalty.name == "identity" or (N.blurs and N.data.convolves):
        return None
    if not all(N.summands):
        return None
    is_uniform = not any(np.ptp(each.weights) for each in N.summands[0])
    if is_uniform and not N.data.convolves and N.blurs and N.penalty.name != "custom":
        return cosine_preconditioner, "the DCT diagonalises a smoothing problem on a complete grid"
    stencil = Stencil(N)
    if stencil.radii[axis] > _MOST_REACH:
        return None
    return partial(_build, stencil, axis, n_rhs), f"axis {axis} is long, and the normal matrix is banded along it"


def _build(stencil: Stencil, axis: int, n_rhs: int, N: Normal) -> Preconditioner:
    """Return the lines' factors if they are exact. Otherwise the whole N's takes their place, at once or later."""
    data = N.squares()
    squares = [*data, *scaled(N.damp, N.penalty.squares)]
    across = [PencilAxis(each) for other, each in enumerate(zip(*map(by_axis, squares), strict=True)) if other != axis]
    alone = [each.solve_alone(is_stiff(data, squares)) for each in across]
    is_exact = all(alone) and N.data.separable and not any(np.ptp(each.weights) for each in N.summands[1])
    whole = None if is_exact else exact_factor(N, stencil, n_rhs)
    if whole and whole.cost <= _AT_ONCE:
        return whole.built
    for each, has_basis in zip(across, alone, strict=True):
        if not has_basis:
            each.use(fft.dct(np.eye(each.size), norm="ortho"))

    bases = [eye(each.size) if each.basis is None else each.basis for each in across]
    rows = [_line_rows(square, axis, bases) for square in squares]
    order = np.moveaxis(np.arange(N.K.shape[1]).reshape(N.dims), axis, -1).ravel()
    lines = of_rows(N, rows[: len(data)], rows[len(data) :], order)
    assert lines is not None
    V = KroneckerSum.adopt([(*bases[:axis], eye(N.dims[axis]), *bases[axis:])])
    details = f"a basis across axis {axis}, and {lines.traits.details} along it"
    traits = Traits("LinePreconditioner", details, exact=is_exact, successor=whole)
    return ProductPreconditioner(Target.of(N), traits, 1.0, V, lines)


def _line_rows(square: Square, axis: int, bases: list[Matrix]) -> sp.sparray:
    """Return a root of the square's blocks ``Σ c_ab A_aᵀA_b``, one for each line, where c is the other axes' Gram."""
    factors = by_axis(square)
    matrices = list(map(sp.csr_array, factors.pop(axis)))
    count = len(matrices)
    grams = [column_grams(each, V.toarray() if sp.issparse(V) else V) for each, V in zip(factors, bases, strict=True)]
    c: NDArray = np.array([outer(pair).ravel() for pair in zip(*grams, strict=True)])
    values, vectors = np.linalg.eigh(c.T.reshape(-1, count, count))
    roots = vectors * np.sqrt(values.clip(0))[:, None]
    sums = (
        total(sp.kron(sp.diags_array(root), A, "csr") for root, A in zip(each, matrices, strict=True))
        for each in roots.T
    )
    return sp.vstack(list(sums), format="csr")
