"""N as a matrix, where that is cheap: from explicit parts, or from a few products if N is local."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import flatten, without_rounding
from kronprec.structure.expression import explicit as explicit
from kronprec.structure.normal import Normal
from kronprec.structure.response import MOST_NEIGHBOURS

Product = Callable[[NDArray], NDArray]

#: Past this many unknowns, an operator with no matrix is applied to every unit vector only on request.
MOST_PROBED = 1024
#: The products with unit vectors are taken in blocks of this many entries, as K may be tall.
_BLOCK = 2**19
#: A probed matrix must predict a random product to this relative error, which leaves room for single precision.
_TOLERANCE = 1e-5


def formed_in(N: Normal) -> np.dtype:
    """Return the precision in which `dense_normal` forms N."""
    return N.K.dtype if explicit(N.K) is None else np.dtype(np.float64)


def dense_normal(N: Normal) -> NDArray:
    """Return N, by one product for each column where its parts are not explicit."""
    A = explicit(N.K)
    if A is None:
        data = by_columns(N.data_product, N.dims, max(N.K.shape))
    else:
        A = A.astype(np.result_type(A.dtype, np.float64), copy=False)
        data = (A.conj().T @ A).toarray() if sp.issparse(A) else np.asarray(A.conj().T @ A)
    return data + dense_penalty(N)


def dense_penalty(N: Normal) -> NDArray:
    """Return ``damp²LᴴL``."""
    if N.penalty.name == "identity" or not N.damp:
        return N.damp**2 * np.eye(N.K.shape[1])
    radii = reach(N.penalty.gram, N.dims) if N.penalty.name == "custom" else None
    local = probed_matrix(N.penalty.gram, N.dims, radii) if radii else None
    if local is not None:
        return N.damp**2 * local.toarray()
    return by_columns(lambda units: N.damp**2 * N.penalty.gram(units), N.dims, max(N.K.shape))


def by_columns(product: Product, dims: Shape, longest: int) -> NDArray:
    """Return the matrix of a product on images, whose longest vector on the way has so many entries."""
    size = math.prod(dims)
    step = max(_BLOCK // longest, 1)
    units = (np.eye(min(step, size - start), size, start).reshape(-1, *dims) for start in range(0, size, step))
    return np.vstack([flatten(product(block)) for block in units]).T


def reach(product: Product, dims: Shape) -> Shape | None:
    """Return the half bandwidth of a product along each axis, or None if it is not local.

    That is how far the product spreads an image whose second half is zero.
    """
    x = generator(1).random(dims) + 0.5
    radii = []
    for axis, size in enumerate(dims):
        middle = (size + 1) // 2
        half = x.copy()
        half.swapaxes(0, axis)[middle:] = 0
        response = np.abs(product(half[None])[0])
        profile = response.swapaxes(0, axis).reshape(size, -1).max(axis=1)
        last = int(np.flatnonzero(without_rounding(profile, profile.max())).max(initial=0))
        radius = max(last + 1 - middle, 0)
        radii.append(radius)
        neighbours = math.prod(2 * each + 1 for each in radii)
        fills_the_axis = radius > 2 and radius == size // 2  # A tiny axis is local even if it is filled.
        if neighbours > MOST_NEIGHBOURS or fills_the_axis:
            return None
    return tuple(radii)


def probed_matrix(product: Product, dims: Shape, radii: Shape) -> sp.csr_array | None:
    """Return a local matrix by probing (Curtis, Powell and Reid), if it predicts the product with a random vector.

    Each probing vector is 1 on a lattice of pixels, so far apart that no row of the matrix meets two of them.
    """
    periods = [min(2 * radius + 1, length) for radius, length in zip(radii, dims, strict=True)]
    size = math.prod(dims)
    entries = []
    columns = []
    for phase in itertools.product(*map(range, periods)):
        vector = np.zeros(dims)
        vector[*(slice(at, None, period) for at, period in zip(phase, periods, strict=True))] = 1
        entries.append(product(vector[None]).ravel())
        # Each pixel's entry belongs to the column of the nearest lattice point.
        nearest = list(map(_nearest_lattice_points, phase, periods, dims))
        columns.append(np.ravel_multi_index(np.ix_(*nearest), dims).ravel())
    values = np.transpose(entries).ravel()
    values = without_rounding(values, np.abs(values).max())
    matrix = sp.csr_array((values, np.transpose(columns).ravel(), len(entries) * np.arange(size + 1)), (size, size))
    matrix.eliminate_zeros()
    x = generator(2).standard_normal(size)
    expected = product(x.reshape(1, *dims)).ravel()
    return matrix if norm(matrix @ x - expected) <= _TOLERANCE * norm(expected) else None


def _nearest_lattice_points(first: int, period: int, length: int) -> NDArray:
    counts = np.rint((np.arange(length) - first) / period).astype(int)
    return first + period * counts.clip(0, (length - 1 - first) // period)
