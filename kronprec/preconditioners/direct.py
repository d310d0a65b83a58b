"""The rule that takes a Cholesky factor of N, where N is small, or sparse with a narrow band."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.factors import cholesky
from kronprec._util.memory import available
from kronprec.operators.products import Matrix, triangular_inverse
from kronprec.preconditioners.banded import banded_preconditioner, bands_of, is_planar, narrowest
from kronprec.preconditioners.base import Build, Choice, Choose, Preconditioner, Successor, no_preconditioner
from kronprec.preconditioners.cholesky import CholeskyPreconditioner, DenseTriangle
from kronprec.preconditioners.setup_cost import deferred, flops_per_iteration, flops_per_product, iterations_for
from kronprec.structure.entries import exact_terms, expanded, is_sparse
from kronprec.structure.expression import factors, product_of
from kronprec.structure.matrix import (
    MOST_PROBED,
    dense_normal,
    dense_penalty,
    explicit,
    formed_in,
    probed_matrix,
    reach,
)
from kronprec.structure.normal import Normal

#: The most unknowns whose dense N is formed, which takes 128 MiB.
_MOST_UNKNOWNS = 4096
#: The most entries in a factor, which take 512 MiB.
_MOST_ENTRIES = 2**26
#: The bytes that must be available for each entry of a factor, which leaves room for the copies that its set-up makes.
_BYTES_PER_ENTRY = 64
#: A banded factorisation and its solves run this many times slower than dense arithmetic.
_BAND_SLOWNESS = 2
#: A product of a matrix with a vector waits for memory, and so runs this many times slower than dense arithmetic.
_PRODUCT_SLOWNESS = 10
#: The passes over a dense N and its factor take as long as so many operations for each entry.
_FLOPS_PER_DENSE_ENTRY = 400
_SMALL = "the normal matrix N is small enough to factor"


class Factorization(NamedTuple):
    """One way to factor N."""

    #: In plain iterations.
    cost: float
    build: Build
    reason: str


def direct(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule, for a K in which no other structure was seen."""
    if N.data.parts:
        return None
    cheapest = cheapest_factorization(N)
    if cheapest is None:
        return None
    return deferred(cheapest.build, cheapest.reason, cheapest.cost, n_rhs)


def with_dense_successor(P: Preconditioner, N: Normal) -> Preconditioner:
    """Let a small blur's dense factor take over, should P prove slow, as it may under weights that it cannot follow."""
    size = N.K.shape[1]
    if size > MOST_PROBED or not (N.blurs and N.is_damped) or P.traits.exact or P.traits.successor:
        return P
    # The columns are one batch, which saves the overhead that a small problem's iteration mostly is.
    cost = iterations_for(size * flops_per_product(N) + size**3 / 2, N)
    return P.with_traits(successor=Successor(cost, partial(dense_preconditioner, N)))


def cheapest_factorization(N: Normal) -> Factorization | None:
    """Return the factorisation that the automatic choice may take."""
    return factorization(N, MOST_PROBED)


def factorization(N: Normal, most_probed: int = _MOST_UNKNOWNS) -> Factorization | None:
    """Return the cheapest of N's dense and banded factorisations, if any fits.

    An operator with no matrix gets the dense one only up to `most_probed` unknowns.
    """
    size = N.K.shape[1]
    A = explicit(N.K)
    room: float = _MOST_ENTRIES
    if size > MOST_PROBED:
        room = min(available() / _BYTES_PER_ENTRY, room)

    options = []
    most_unknowns = most_probed if A is None else _MOST_UNKNOWNS
    if size <= most_unknowns and size**2 < room:
        options.append(Factorization(_dense_cost(A, N), dense_preconditioner, _SMALL))
    options += filter(None, (_sampled_factorization(N, room), _banded_factorization(A, N, room)))
    return min(options, key=lambda option: option.cost, default=None)


def _dense_cost(A: Matrix | None, N: Normal) -> float:
    """Return the iterations that forming and factoring N take. `A` is K's matrix, if it has one."""
    size = N.K.shape[1]
    if A is None:  # Each column of N takes the products of one iteration.
        return size + iterations_for(size**3 / 2, N)
    entries = A.nnz if sp.issparse(A) else A.size
    flops = size * entries + size**3 / 2 + _FLOPS_PER_DENSE_ENTRY * size**2
    return _beside_products(flops, entries, N)


def _beside_products(flops: float, entries: int, N: Normal) -> float:
    """Return the iterations that take as long, if each also takes two products with a matrix of so many entries."""
    return flops / (flops_per_iteration(N) + 2 * _PRODUCT_SLOWNESS * entries)


def _sampled_factorization(N: Normal, room: float) -> Factorization | None:
    """Return the dense one by ``Rᴴ(AᴴA)R``, if K is a tall sparse A times a dense R, such as a covariance's root."""
    scale, (*left, last) = factors(N.K)
    R = explicit(last) if left and N.K.clinear else None
    if not isinstance(R, np.ndarray) or max(R.shape) > min(_MOST_UNKNOWNS, N.K.shape[0], math.sqrt(room)):
        return None
    terms = exact_terms(product_of(left), left[-1].dims)
    if terms is None or not is_sparse(terms):
        return None
    size = R.shape[1]

    def build(N: Normal) -> Preconditioner:
        A = abs(scale) * expanded(terms)
        normal = R.conj().T @ ((A.conj().T @ A) @ R) + dense_penalty(N)
        return _inverted(N, triangular_inverse(cholesky(normal)))

    flops = size * 2 * R.size + size**3 / 2 + _FLOPS_PER_DENSE_ENTRY * size**2
    return Factorization(_beside_products(flops, R.size, N), build, _SMALL)


def _banded_factorization(A: Matrix | None, N: Normal, room: float) -> Factorization | None:
    """Return the factorisation of N's band, if that may fit in `room` entries. `A` is K's matrix, if it has one."""
    if isinstance(A, np.ndarray):
        return None
    size = N.K.shape[1]
    if A is not None and sp.issparse(A) and N.penalty.name == "identity":
        longest_row = int(np.diff(A.indptr).max())
        if longest_row**2 * A.shape[0] < room:
            # How wide its band is shows only once it has been formed and ordered; a mesh's is about √size.
            cost = _BAND_SLOWNESS * iterations_for(4 * size**2, N)
            return Factorization(cost, partial(_from_matrix, A, room), "the normal matrix N is sparse")
    is_local = N.data.toeplitz is None and N.data.normal_probe.is_local
    radii = reach(N.product, N.dims) if is_local else None
    if not radii:
        return None
    width = max(radii) * (size // max(N.dims) + 1)
    if size * width >= room:
        return None
    probes = math.prod(2 * radius + 1 for radius in radii)
    cost = probes + _BAND_SLOWNESS * iterations_for(size * width**2, N)
    reason = "the normal matrix N is banded, as it couples only nearby pixels"
    return Factorization(cost, partial(_from_probing, radii, room), reason)


def _from_matrix(A: Matrix, room: float, N: Normal) -> Preconditioner:
    A = A.astype(np.result_type(A.dtype, np.float64), copy=False)
    normal = A.conj().T @ A + N.damp**2 * sp.eye_array(A.shape[1])
    return _banded(N, normal, room, A.dtype)


def _from_probing(radii: Shape, room: float, N: Normal) -> Preconditioner:
    normal = probed_matrix(N.product, N.dims, radii)
    if normal is None:
        return no_preconditioner(N)
    return _banded(N, normal, room, N.K.dtype)


def _banded(N: Normal, normal: Matrix, room: float, precision: np.dtype) -> Preconditioner:
    """Return the exact preconditioner from N's sparse matrix, or the identity if its band proves too wide."""
    width, order = narrowest(normal, N.dims)
    if len(order) * width >= room or not is_planar(width, len(order)):
        return no_preconditioner(N)
    lower = sp.tril(sp.csr_array(normal)[order][:, order], format="coo")
    return banded_preconditioner(N, bands_of(lower), order, precision)


def dense_preconditioner(N: Normal) -> Preconditioner:
    """Return the exact preconditioner, from N as a dense matrix."""
    return _inverted(N, inverse_cholesky(N))


def _inverted(N: Normal, inverse: NDArray) -> Preconditioner:
    return CholeskyPreconditioner.of(N, "DensePreconditioner", "a dense Cholesky factor", DenseTriangle(inverse))


def inverse_cholesky(N: Normal) -> NDArray:
    """Return the inverse of N's lower Cholesky factor."""
    return triangular_inverse(cholesky(dense_normal(N), formed_in(N)))
