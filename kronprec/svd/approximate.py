"""The approximate truncated SVD of Garvey, Meng and Nagy (arXiv:1803.11525), and its two simpler relatives."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._memory import check_block
from kronprec._operator import OperatorLike
from kronprec.structure.decompose import read_structured
from kronprec.svd.basis import FirstTerm, check_basis_size, largest
from kronprec.svd.operators import ApproximateSVD, SingularVectors

Method = Literal["reordering", "baseline", "one-term"]
METHODS: tuple[Method, ...] = get_args(Method)
#: By default a matrix or an expression is read to this many terms.
_EXPRESSION_TERMS = 64
#: NumPy's SVD holds the block twice, both factors twice, and three blocks of workspace.
_SVD_COPIES = 9


def approximate_svd(
    K: OperatorLike,
    rank: int,
    *,
    method: Method = "reordering",
    terms: int | None = None,
    oversample: int = 0,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> ApproximateSVD:
    """Approximate the `rank` largest singular triplets of `K`, as Garvey, Meng and Nagy do (arXiv:1803.11525).

    All methods start from the SVD ``U₁ Σ₁ V₁ᵀ`` of the first Kronecker term. ``"one-term"`` stops there. ``"baseline"``
    replaces Σ₁ by the diagonal of ``U₁ᵀ K V₁``. ``"reordering"`` takes the SVD of the block of ``U₁ᵀ K V₁`` where Σ₁ is
    largest, in O(n³r + k²r + k³) for r terms and rank k.

    Parameters
    ----------
    K : real matrix or LinearOperator
        As for `decompose`.
    rank : int
        From 1 to ``min(K.shape)``. With ``"reordering"``, the full rank and all terms give the exact SVD, and
        ``rank + oversample`` may be at most 16384.
    method : {"reordering", "baseline", "one-term"}
    terms : int, optional
        How many Kronecker terms to use. By default all whose weight matters, up to 32 MiB of factors or 8 terms,
        whichever is more.
    oversample : int
        Enlarge the block by this much, then truncate. The values near its edge are the least accurate.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Examples
    --------
    >>> from kronprec import BlurOperator
    >>> K = BlurOperator([[1, 2, 0], [0, 4, 1]], (6, 5))
    >>> np.allclose(approximate_svd(K, 30).s, np.linalg.svd(K.todense()).S)
    True
    """
    terms = None if terms is None else check.integer("terms", terms, 1)
    K = read_structured(K, dims, dimsd, max(terms or 0, _EXPRESSION_TERMS), 1e-12)
    rank = check.integer("rank", rank, 1, min(K.shape))
    block = rank + check.integer("oversample", oversample, 0)
    method = check.one_of("method", method, METHODS)
    check_basis_size(K)
    # At full rank the block also takes in the surplus rows or columns of a rectangular K, which makes it exact.
    height, width = K.shape if block >= min(K.shape) else (block, block)
    if method == "reordering":
        check_corner_size(rank, height, width, _SVD_COPIES, 'choose a lower rank, or method="baseline"')

    first = FirstTerm(K, 1 if method == "one-term" else terms)
    if method == "reordering":
        rows, columns = largest(first.values, K.dimsd, height), largest(first.values, K.dims, width)
        left, s, right = _svd(first.corner(rows, columns), rank)
    else:
        values = first.diagonal() if method == "baseline" else first.values
        rows, columns = largest(np.abs(values), K.dimsd, rank), largest(np.abs(values), K.dims, rank)
        s = np.zeros(rank)
        s[: values.size] = values[tuple(index[: values.size] for index in rows)]
        left, s, right = np.where(s < 0, -1.0, 1.0), np.abs(s), np.ones(rank)
    origin = f"{method} method, Kronecker terms: {len(first.S.factors)} (error {first.S.error:.2g})"
    return ApproximateSVD(
        SingularVectors(first.U, rows, left, K.dtype), s, SingularVectors(first.V, columns, right, K.dtype), origin
    )


def check_corner_size(rank: int, height: int, width: int, copies: float, remedy: str) -> None:
    """Refuse a rank whose dense block, with LAPACK's work on it, would be too large."""
    check_block(f"The {height} × {width} matrix for rank {rank}", height * width, remedy, copies)


def _svd(T: NDArray, rank: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the leading U, s and V of `T`."""
    U, s, Vt = np.linalg.svd(T, full_matrices=False)
    return U[:, :rank], s[:rank], Vt[:rank].T
