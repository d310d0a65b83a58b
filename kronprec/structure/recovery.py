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
from kronprec.operators.kronecker_sum import KroneckerSum, assemble, unvectorize
from kronprec.operators.products import Term, kron_apply, outer
from kronprec.structure.probes import LONGEST_AXIS, ImageProbe

#: The most matrices that are sought for an axis of an image, and of a volume.
_SPAN, _VOLUME_SPAN = 24, 10
#: The core is fitted on this many products, or on more if they are small.
_FITS = 24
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
        rank = min(_span(image), min(unfolded.shape) - 1) - 1
        # A sketch sees all of the output, where a sample of it may be silence.
        sketch = rng.standard_normal((_SPAN + 8, len(unfolded))) @ unfolded
        sample = sketch @ rng.standard_normal((unfolded.shape[1], _SPAN + 8))
        values = np.linalg.svd(sample, compute_uv=False)
        # Silent rows and columns cannot show a rank, so they do not count as room for one.
        rank = min(rank, min(int(np.sum(unfolded.any(axis=side))) for side in (0, 1)) - 2) if values[0] else 0
        if rank < 1 or values[rank] > 1e-4 * values[0]:
            return False
    return True


def recovered_terms(image: ImageProbe, most: int, rtol: float) -> list[Term]:
    """Return the leading terms of the best sum that the products reveal, which is exact if the sum is short."""
    rng = generator(2)
    bases = [_axis_basis(image, axis, rng) for axis in range(len(image.dims))]
    shape = [len(Q) for Q in bases]
    gram = np.zeros((math.prod(shape),) * 2)
    moments = np.zeros(shape)
    for _ in range(int(np.clip(30 * len(gram) / image.y.size, _FITS, 10 * _FITS))):
        vectors = [rng.standard_normal(size) for size in image.dims]
        images = [Q @ vector for Q, vector in zip(bases, vectors, strict=True)]
        gram += reduce(np.kron, [U @ U.T for U in images])
        moments += kron_apply(images, image.probe(outer(vectors)).reshape(image.dimsd))
    found = all_terms(np.linalg.lstsq(gram, moments.ravel())[0].reshape(shape))
    syntheses = [partial(_combine, Q) for Q in bases]
    S: KroneckerSum = assemble(found, syntheses, found.count(most, max(rtol, 1e-13)), np.float64, None)
    return S.factors


def _span(image: ImageProbe) -> int:
    return _SPAN if len(image.dims) == 2 else _VOLUME_SPAN


def _axis_basis(image: ImageProbe, axis: int, rng: np.random.Generator) -> NDArray:
    """Return orthonormal matrices that span the factors of one axis."""
    size = image.dims[axis]
    sized = image.dimsd[axis]
    count = _span(image)
    remedy = "pass the operator's parts, not a wrapper"
    check_block("Recovering Kronecker terms", count * size * sized, remedy, _SAMPLE_COPIES)
    rest = rng.standard_normal(image.dims[:axis] + image.dims[axis + 1 :])
    projections = rng.standard_normal((image.y.size // sized, count))
    samples = np.empty((size, sized, count))
    unit = np.zeros(image.dims)
    for column, line in enumerate(np.moveaxis(unit, axis, 0)):
        line[...] = rest
        samples[column] = np.moveaxis(image.probe(unit).reshape(image.dimsd), axis, 0).reshape(sized, -1) @ projections
        line[...] = 0
    U, s, _ = np.linalg.svd(samples.reshape(-1, count), full_matrices=False)
    rank = max(1, int(np.sum(s > image.probe.tolerance**2 * s[0])))
    return U.T[:rank].reshape(rank, size, sized).mT.copy()


def _combine(basis: NDArray, coordinates: NDArray) -> list[NDArray]:
    return unvectorize(coordinates @ basis.reshape(len(basis), -1), None, basis.shape[1:])
