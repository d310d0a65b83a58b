"""Recovering a short Kronecker sum from products alone, in about one for each row and column of the image.

The product of ``Σ A_t ⊗ B_t`` with ``e_j ⊗ v`` is ``Σ (A_t e_j)(B_t v)ᵀ``. Projected on a random vector, that is
column j of a random combination of the A_t. So a few projections span the A_t, likewise the B_t, and a small core is
left to fit.
"""

import math
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import check_block
from kronprec._util.random import generator
from kronprec.operators.expansion import all_terms
from kronprec.operators.kronecker_sum import assemble, unvectorize
from kronprec.operators.products import Term, kron_apply, outer
from kronprec.structure.probes import LONGEST_AXIS, ImageProbe

#: The most matrices that are sought for an axis of an image, and of a volume. The core's fit grows with their product.
_IMAGE_SPAN = 24
_VOLUME_SPAN = 10
#: The rank of a response is taken from a random sketch of this order.
_SKETCH_ORDER = _IMAGE_SPAN + 8
#: A singular value below this share of the largest does not count towards that rank.
_RANK_TOLERANCE = 1e-4
#: The core is fitted by least squares, with this many equations for each unknown. The number of products that give
#: them lies between the two limits. More products fit better.
_EQUATIONS_PER_UNKNOWN = 30
_FEWEST_PRODUCTS = 24
_MOST_PRODUCTS = 240
#: A relative error this small is the rounding of the fit, for which no term is kept.
_ROUNDING_ERROR = 1e-13
#: The samples of an axis, with their thin SVD, take this many times their own size.
_SAMPLE_COPIES = 4


def is_short_sum(image: ImageProbe) -> bool:
    """Tell from one product whether recovery can succeed: r terms take a separable image to one of rank r."""
    if len(image.dims) < 2 or not image.probe.real or max(*image.dims, *image.dimsd) > LONGEST_AXIS:
        return False
    rng = generator(1)
    response = image.probe(outer([rng.standard_normal(size) for size in image.dims])).reshape(image.dimsd)
    for axis in range(1 if response.ndim == 2 else response.ndim):
        unfolded = np.moveaxis(response, axis, 0).reshape(response.shape[axis], -1)
        if not _has_low_rank(unfolded, _span(image), rng):
            return False
    return True


def _has_low_rank(M: NDArray, span: int, rng: np.random.Generator) -> bool:
    """Tell whether the rank of `M` is below `span`, and clearly below what its nonzero rows and columns allow."""
    # A random sketch sees all of M, where a submatrix may be all zero.
    rows = rng.standard_normal((_SKETCH_ORDER, len(M))) @ M
    sketch = rows @ rng.standard_normal((M.shape[1], _SKETCH_ORDER))
    values = np.linalg.svd(sketch, compute_uv=False)
    if not values[0]:
        return False
    nonzero_rows = int(M.any(axis=1).sum())
    nonzero_columns = int(M.any(axis=0).sum())
    rank = min(span - 1, nonzero_rows - 2, nonzero_columns - 2)
    return bool(rank >= 1 and values[rank] <= _RANK_TOLERANCE * values[0])


def recovered_terms(image: ImageProbe, most: int, rtol: float) -> list[Term]:
    """Return the leading terms of the best sum that the products reveal, which is exact if the sum is short."""
    rng = generator(2)
    bases = [_axis_basis(image, axis, rng) for axis in range(len(image.dims))]
    shape = [len(Q) for Q in bases]
    gram = np.zeros((math.prod(shape),) * 2)
    moments = np.zeros(shape)
    products = int(np.clip(_EQUATIONS_PER_UNKNOWN * len(gram) / image.y.size, _FEWEST_PRODUCTS, _MOST_PRODUCTS))
    for _ in range(products):
        vectors = [rng.standard_normal(size) for size in image.dims]
        images = [Q @ vector for Q, vector in zip(bases, vectors, strict=True)]
        gram += reduce(np.kron, [U @ U.T for U in images])
        moments += kron_apply(images, image.probe(outer(vectors)).reshape(image.dimsd))
    core = np.linalg.lstsq(gram, moments.ravel())[0].reshape(shape)
    svd = all_terms(core)
    syntheses = [partial(_combine, Q) for Q in bases]
    r = svd.count(most, max(rtol, _ROUNDING_ERROR))
    return assemble(svd, syntheses, r, np.float64, source=None).factors


def _span(image: ImageProbe) -> int:
    return _IMAGE_SPAN if len(image.dims) == 2 else _VOLUME_SPAN


def _axis_basis(image: ImageProbe, axis: int, rng: np.random.Generator) -> NDArray:
    """Return orthonormal matrices that span the factors of one axis."""
    columns = image.dims[axis]
    rows = image.dimsd[axis]
    count = _span(image)
    remedy = "pass the operator's parts, not a wrapper"
    check_block("Recovering Kronecker terms", count * columns * rows, remedy, _SAMPLE_COPIES)
    v = rng.standard_normal(image.dims[:axis] + image.dims[axis + 1 :])
    projections = rng.standard_normal((image.y.size // rows, count))
    samples = np.empty((columns, rows, count))
    x = np.zeros(image.dims)
    for j, line in enumerate(np.moveaxis(x, axis, 0)):
        line[...] = v  # x = e_j ⊗ v
        response = image.probe(x).reshape(image.dimsd)
        samples[j] = np.moveaxis(response, axis, 0).reshape(rows, -1) @ projections
        line[...] = 0
    U, s, _ = np.linalg.svd(samples.reshape(-1, count), full_matrices=False)
    rank = max(1, int(np.sum(s > image.probe.tolerance**2 * s[0])))
    return U.T[:rank].reshape(rank, columns, rows).mT.copy()


def _combine(basis: NDArray, coordinates: NDArray) -> list[NDArray]:
    return unvectorize(coordinates @ basis.reshape(len(basis), -1), None, basis.shape[1:])
