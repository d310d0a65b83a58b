"""Sharing array work among the cores. NumPy and SciPy release the interpreter inside each operation."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
U = TypeVar("U")

#: Below this many entries, starting threads costs more than it saves.
THREADED_SIZE = 400_000
#: A chain of elementwise operations on this many entries stays in the cache.
_BLOCK = 50_000
#: Threads take this many times as much, so that they seldom wait for the interpreter.
_SHARED_BLOCKS = 3
#: BLAS takes an inner product this short on one thread. In single precision OpenBLAS always does on x86, and a sum of
#: the second length still keeps five digits.
_SHORT, _SHORT_SINGLE = 8192, 2**19
#: And a matrix product of this many terms; in OpenBLAS, a real one of the second number.
_SMALL_PRODUCT, _SMALL_REAL_PRODUCT = 65_000, 260_000
_state = threading.local()


def workers(size: int) -> int:
    """Return the number of threads for work on `size` entries. OMP_NUM_THREADS caps it, as it does for BLAS."""
    if size < THREADED_SIZE or getattr(_state, "sharing", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # The rest is for nested work.
    return max(1, min(cores, int(limit) if limit.isdigit() else cores, 4 * size // THREADED_SIZE))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's threads; a forked child inherits none of its parent's."""
    return ThreadPoolExecutor(thread_name_prefix="kronprec")


def each(function: Callable[[T], U], items: Iterable[T], size: int) -> list[U]:
    """Map `function` over the items, on as many threads as `size` entries in all repay. Nested work takes one."""
    tasks = list(items)
    count = min(workers(size), len(tasks))
    if count <= 1:
        return list(map(function, tasks))
    queue = list(enumerate(tasks))[::-1]
    results = {}
    errors = np.geterr()

    def work() -> None:
        _state.sharing = True
        try:
            with np.errstate(**errors):
                while job := _next(queue):
                    results[job[0]] = function(job[1])
        finally:
            queue.clear()
            _state.sharing = False

    helpers = []
    with suppress(RuntimeError):  # Once the main thread has ended there are no more, and the caller does it all.
        for _ in range(count - 1):
            helpers.append(_pool(os.getpid()).submit(work))
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[index] for index in range(len(tasks))]


def _next(queue: list[T]) -> T | None:
    try:
        return queue.pop()
    except IndexError:
        return None


def row_blocks(array: NDArray) -> list[slice]:
    """Return blocks of the array's first axis that stay in the cache."""
    step = math.ceil(len(array) / max(1, array.size // (_BLOCK * (_SHARED_BLOCKS if workers(array.size) > 1 else 1))))
    return [slice(start, start + step) for start in range(0, len(array), max(step, 1))]


def by_rows(function: Callable[..., U], *arrays: NDArray) -> list[U]:
    """Call `function` on matching blocks of the arrays' first axis, and return its results."""
    return each(lambda rows: function(*(array[rows] for array in arrays)), row_blocks(arrays[0]), arrays[0].size)


def add(total: NDArray, part: NDArray, factor: float = 1.0) -> None:
    """Add ``factor · part`` to `total`."""
    by_rows(lambda a, b: np.add(a, b if factor == 1 else factor * b, out=a), total, part)


def inners(X: NDArray, Y: NDArray) -> NDArray:
    """Return the real inner product of each pair of rows. BLAS's would leave its threads spinning on the cores."""
    if X.shape[1] <= _SHORT:
        return np.vecdot(X, Y).real.astype(np.float64, copy=False)
    count, rest = divmod(X.shape[1], _SHORT)
    shape = len(X), count, _SHORT
    total = np.add.reduce(np.vecdot(X[:, rest:].reshape(shape), Y[:, rest:].reshape(shape)).real, 1, np.float64)
    return total + np.vecdot(X[:, :rest], Y[:, :rest]).real if rest else total


def inner(x: NDArray, y: NDArray) -> float:
    """Return the real inner product of two arrays, with no copy of one that is a window on another."""
    whole = x.flags.c_contiguous and y.flags.c_contiguous
    if whole and x.size <= (_SHORT_SINGLE if x.dtype == y.dtype == np.float32 else _SHORT):
        return float(np.vdot(x, y).real)
    return float(inners(*(a.reshape((1, a.size) if whole else (-1, a.shape[-1])) for a in (x, y))).sum())


def norm(x: NDArray) -> float:
    """Return the 2-norm."""
    return math.sqrt(inner(x, x))


def thin_product(A: NDArray, B: NDArray) -> NDArray:
    """Return ``A @ B``, where one of the three sizes is small.

    It runs on our threads, in tiles too small to wake those of BLAS, which would then spin and halve the next FFT.
    """
    sizes = (len(A), *B.shape)
    large = math.prod(sizes) // min(sizes)
    if 2 * large < THREADED_SIZE or (workers(2 * large) == 1 and not getattr(_state, "sharing", False)):
        return A @ B
    if sizes[2] == min(sizes):
        return thin_product(B.T, A.T).T
    side = max(math.isqrt(_SMALL_PRODUCT // min(sizes)) // 8 * 8, 8)
    C = np.empty((len(A), B.shape[1]), np.result_type(A, B))

    def tiles(M: NDArray) -> NDArray:
        return M[:, : M.shape[1] // side * side].reshape(len(M), -1, side).swapaxes(0, 1)

    def rows(start: int) -> None:
        part = A[start : start + side]
        out = C[start : start + side]
        whole = B.shape[1] // side * side
        np.matmul(part, tiles(B), out=tiles(out))
        out[:, whole:] = part @ B[:, whole:]

    def columns(start: int) -> None:
        part = B[:, start : start + side]
        whole = len(B) // side * side
        C[:, start : start + side] = (tiles(A) @ tiles(part.T).mT).sum(axis=0) + A[:, whole:] @ part[whole:]

    function, length = (rows, len(A)) if sizes[1] == min(sizes) else (columns, B.shape[1])
    each(function, range(0, length, side), 2 * large)
    return C


def tiled_along(A: NDArray, X: NDArray, axis: int) -> NDArray:
    """Multiply by a small real matrix every vector of `X` along `axis`, in tiles too small to wake BLAS's threads."""
    before = X.shape[:axis]
    after = X.shape[axis + 1 :]
    width = max(_SMALL_REAL_PRODUCT // A.size, 1)
    product = np.empty((*before, len(A), *after), np.result_type(A, X))
    if after:
        B, C = (M.reshape(*M.shape[: axis + 1], -1) for M in (X, product))
        for start in range(0, B.shape[-1], width):
            np.matmul(A, B[..., start : start + width], out=C[..., start : start + width])
    else:
        B, C = (M.reshape(-1, M.shape[-1]) for M in (X, product))
        for start in range(0, len(B), width):
            np.matmul(B[start : start + width], A.T, out=C[start : start + width])
    return product
