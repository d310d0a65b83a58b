"""Right singular vectors where the leading values lie close together, as under a straight motion.

Lanczos's method would try to tell them apart. It is enough to filter out what lies well below them. But any vectors of
the top would then give the right values, and a restoration needs the smooth ones, so sines and cosines join them.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._operator import Operator, flatten
from kronprec._random import generator
from kronprec._threads import inners
from kronprec.kronecker.products import outer
from kronprec.svd.accuracy import CLOSE, gram, quadrature, takes_single
from kronprec.svd.basis import largest
from kronprec.svd.lanczos import block_lanczos
from kronprec.svd.operators import ApproximateSVD

#: The steps that survey the top of the spectrum.
_SURVEY = 20
#: So many vectors are filtered at a time, which keeps them in the cache.
_BLOCK = 8
#: So many values above a corner's are sought, in a Lanczos basis of the second size. An image's edges give a few.
_OUTLIERS, _OUTLIER_BASIS = 24, 200


def lies_within(K: Operator, s: NDArray, rtol: float) -> bool:
    """Tell whether all of `s` is within `rtol` of σ₁. Values from a subspace are no larger than the true ones."""
    least = float(s[-1]) / (1 - rtol)
    return least >= s[0] and least**2 >= quadrature(K, _SURVEY)[0][-1]


def with_outliers(K: Operator, guess: ApproximateSVD, rtol: float) -> NDArray | None:
    """Return a guess's right vectors, and those of some values above it, if they take up much of its `rtol`."""
    if lies_within(K, guess.s[:1], rtol / 2):
        return None
    ritz = block_lanczos(K, _OUTLIERS, rtol, min(_OUTLIER_BASIS, *K.shape))
    return None if ritz is None else np.vstack([guess.V.apply_flat(np.eye(len(guess.s))), ritz.vectors])


def filtered_noise(K: Operator, rank: int, rtol: float) -> NDArray | None:
    """Return vectors on which K is nearly as large as anywhere, if twice `rank` values lie that close to the first.

    One short run of Lanczos's method gives a polynomial that takes a random vector among them, and so any other.
    """
    nodes, shares = quadrature(K, _SURVEY)
    top = float(nodes[-1])
    if K.shape[1] * shares[nodes >= (1 - rtol) * top].sum() < 2 * rank or not top:
        return None
    found = (quadrature(K, steps)[0] for steps in range(1, _SURVEY + 1))
    roots = next(each for each in found if each[-1] >= (1 - rtol / 2) * top)[:-1].tolist()
    rng = generator(2)
    blocks = []
    for start in range(0, rank, _BLOCK):
        noise = rng.standard_normal((min(_BLOCK, rank - start), K.shape[1]))
        blocks.append(_filtered(K, noise, roots, top))
    return np.vstack([*blocks, *_waves(K, rank, CLOSE**2 * top)], dtype=np.result_type(K.dtype, np.float64))


def _waves(K: Operator, count: int, level: float) -> list[NDArray]:
    """Return the smoothest sines and cosines, up to `count` of each, until one block has no ‖Kv‖² above `level`."""
    frequencies = outer([(np.arange(size) / size) ** 2 for size in K.dims], np.add)
    indices = largest(frequencies.max() - frequencies, K.dims, count)
    waves = []
    for start in range(0, count, _BLOCK):
        block = [index[start : start + _BLOCK] for index in indices]
        units = np.zeros((len(block[0]), *K.dims))
        units[np.arange(len(units)), *block] = 1
        axes = range(1, units.ndim)
        rows = flatten(
            np.vstack([fft.dstn(units, 1, axes=axes, norm="ortho"), fft.idctn(units, axes=axes, norm="ortho")])
        )
        images = K.apply_flat(rows)
        passed = inners(images, images) > level
        if not passed.any():
            break
        waves.append(rows[passed])
    return waves


def _filtered(K: Operator, rows: NDArray, roots: list[float], level: float) -> NDArray:
    """Multiply rows by the polynomial in KᴴK that has these roots, and is 1 at `level`."""
    if takes_single(K):
        rows = rows.astype(np.float32)
    for root in roots:
        rows = (gram(K, rows) - root * rows) / (level - root)
    return rows
