"""The rule that takes a Cholesky factor of N, where N is small, or sparse with a narrow band."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.factors import cholesky
from kronprec._util.memory import available
from kronprec.operators.products import triangular_inverse
from kronprec.preconditioners.banded import banded_preconditioner, bands_of, is_planar, narrowest
from kronprec.preconditioners.base import Build, Choice, Choose, Preconditioner, no_preconditioner
from kronprec.preconditioners.cholesky import CholeskyPreconditioner, DenseTriangle
from kronprec.preconditioners.setup_cost import deferred, iterations_for
from kronprec.structure.matrix import dense_normal, explicit, formed_in, from_combs, reach
from kronprec.structure.normal import Normal

#: The most unknowns whose dense N is formed, and the most entries in a band: 128 and 512 MiB.
_MOST_UNKNOWNS, _MOST_ENTRIES = 4096, 2**26
#: Past this many unknowns, an operator with no matrix is applied to every unit vector only on request.
_MOST_PROBED = 1024
#: A banded factorisation and its solves run this many times slower than dense arithmetic.
_BAND_SLOWNESS = 2


def direct(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule, for a K in which no other structure was seen."""
    if N.data.parts or not (found := factorization(N, _MOST_PROBED)):
        return None
    cost, build, reason = found
    return deferred(build, reason, cost, n_rhs)


def factorization(N: Normal, most_probed: int = _MOST_UNKNOWNS) -> tuple[float, Build, str] | None:
    """Return the cost in iterations of whichever factor is cheaper, what builds it, and why; if N has one."""
    size = N.K.shape[1]
    options = list[tuple[float, Build, str]]()
    A: Any = explicit(N.K)
    room = min(available() / 64, _MOST_ENTRIES) if size > _MOST_PROBED else _MOST_ENTRIES
    if size <= (most_probed if A is None else _MOST_UNKNOWNS) and size**2 < room:
        cost = size + iterations_for(size**3 / 2, N) if A is None else _dense_cost(A, N)
        options.append((cost, dense_preconditioner, "N is small enough to factor"))
    sparse = sp.issparse(A) and N.penalty.name == "identity"
    if sparse and int(np.diff(A.indptr).max()) ** 2 * A.shape[0] < room:
        # How wide its band is shows only once it has been formed and ordered; a mesh's is about √size.
        cost = _BAND_SLOWNESS * iterations_for(4 * size**2, N)
        options.append((cost, partial(_from_matrix, A, room), "N is sparse"))
    elif not isinstance(A, np.ndarray) and (radii := reach(N.product, N.dims)):
        width = max(radii) * (size // max(N.dims) + 1)
        if size * width < room:
            cost = math.prod(2 * radius + 1 for radius in radii) + _BAND_SLOWNESS * iterations_for(size * width**2, N)
            options.append((cost, partial(_from_combs, radii, room), "N is local, and so banded"))
    return min(options, key=lambda option: option[0], default=None)


def _dense_cost(A: Any, N: Normal) -> float:
    """Return the iterations that forming and factoring N take. A product with a dense A runs at a tenth of the rate."""
    size = A.shape[1]
    entries = A.nnz if sp.issparse(A) else A.size
    flops = size * entries + size**3 / 2 + 400 * size**2
    return 1 / (1 / iterations_for(flops, N) + 20 * entries / flops)


def _from_matrix(A: Any, room: float, N: Normal) -> Preconditioner:
    A = A.astype(np.result_type(A.dtype, np.float64), copy=False)
    return _banded(N, A.conj().T @ A + N.damp**2 * sp.eye_array(A.shape[1]), room, A.dtype)


def _from_combs(radii: Shape, room: float, N: Normal) -> Preconditioner:
    return _banded(N, from_combs(N.product, N.dims, radii), room, N.K.dtype)


def _banded(N: Normal, matrix: Any, room: float, precision: np.dtype) -> Preconditioner:
    if matrix is not None:
        width, order = narrowest(matrix, N.dims)
        if len(order) * width < room and is_planar(width, len(order)):
            lower = sp.tril(sp.csr_array(matrix)[order][:, order], format="coo")
            return banded_preconditioner(N, bands_of(lower), order, precision)
    return no_preconditioner(N)


def dense_preconditioner(N: Normal) -> Preconditioner:
    """Return the exact one, from N as a dense matrix."""
    triangle = DenseTriangle(inverse_cholesky(N))
    return CholeskyPreconditioner.of(N, "DensePreconditioner", "a dense Cholesky factor", triangle)


def inverse_cholesky(N: Normal) -> NDArray:
    """Return the inverse of N's lower Cholesky factor."""
    return triangular_inverse(cholesky(dense_normal(N), formed_in(N)))
