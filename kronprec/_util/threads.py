"""Sharing array work among the cores. NumPy and SciPy release the global interpreter lock inside each operation."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import DeviceArray, device_inners, on_device

T = TypeVar("T")
U = TypeVar("U")

#: Below this many entries, starting threads costs more than it saves.
THREADED_SIZE = 400_000
#: Above that, each thread gets at least this many entries. More threads would spend their time waiting for the lock.
_ENTRIES_PER_THREAD = 100_000
#: A chain of elementwise operations on this many entries stays in the cache.
_BLOCK = 50_000
#: Threads take blocks this many times as large, so that they seldom wait for the lock.
_SHARED_BLOCKS = 3
#: BLAS takes an inner product this short on one thread.
_SHORT = 8192
#: In single precision OpenBLAS always takes one thread on x86, and a sum of this length still keeps five digits.
_SHORT_SINGLE = 2**19
#: BLAS takes a matrix product of this many multiplications on one thread.
_SMALL_PRODUCT = 65_000
#: OpenBLAS does so up to this many, if the product is real.
_SMALL_REAL_PRODUCT = 260_000


class _ThreadState(threading.local):
    #: Whether this thread is one of several that share some work.
    is_sharing = False


_state = _ThreadState()


def workers(size: int) -> int:
    """Return the number of threads for work on `size` entries. Work inside one of our own threads takes one."""
    if size < THREADED_SIZE or _state.is_sharing:
        return 1
    return min(_cores(), size // _ENTRIES_PER_THREAD)


def _cores() -> int:
    """Return the number of cores that we may use. OMP_NUM_THREADS caps it, as it does for BLAS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()  # The rest is for nested work.
    if limit.isdigit():
        cores = min(cores, int(limit))
    return max(cores, 1)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's threads. A forked child has none of its parent's."""
    return ThreadPoolExecutor(thread_name_prefix="kronprec")


def each(function: Callable[[T], U], items: Iterable[T], size: int) -> list[U]:
    """Map `function` over the items, on at most ``workers(size)`` threads, where `size` counts their entries in all.

    The calls see the caller's NumPy error state. If some fail, the others stop, and one of the exceptions is raised.

    The caller works through the items too. `ThreadPoolExecutor.map` would put it to sleep and make a future for each
    item, which slows a large solve by a tenth.
    """
    tasks = list(items)
    threads = min(workers(size), len(tasks))
    if threads <= 1:
        return list(map(function, tasks))

    waiting = deque(enumerate(tasks))
    results: dict[int, U] = {}
    error_state = np.geterr()

    def work() -> None:
        _state.is_sharing = True
        try:
            with np.errstate(**error_state):
                for index, task in _drained(waiting):
                    results[index] = function(task)
        finally:
            waiting.clear()
            _state.is_sharing = False

    others = []
    with suppress(RuntimeError):  # After the main thread has ended, no thread can start, and the caller does it all.
        for _ in range(threads - 1):
            others.append(_pool(os.getpid()).submit(work))
    try:
        work()
    finally:
        for other in others:
            if not other.cancel():
                other.result()
    return [results[index] for index in range(len(tasks))]


def _drained(queue: deque[T]) -> Iterator[T]:
    """Yield the items that no other thread takes first."""
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def row_blocks(array: NDArray) -> list[slice]:
    """Return blocks of the array's first axis that stay in the cache. A device takes the whole at once."""
    if on_device(array):
        return [slice(0, len(array))]
    block_size = _BLOCK * _SHARED_BLOCKS if workers(array.size) > 1 else _BLOCK
    count = max(1, array.size // block_size)
    step = math.ceil(len(array) / count)
    return [slice(start, start + step) for start in range(0, len(array), max(step, 1))]


def by_rows(function: Callable[..., U], *arrays: NDArray) -> list[U]:
    """Call `function` on matching blocks of the arrays' first axis, and return its results."""
    return each(lambda rows: function(*(array[rows] for array in arrays)), row_blocks(arrays[0]), arrays[0].size)


def add(total: NDArray, part: NDArray, factor: float = 1.0) -> None:
    """Add ``factor · part`` to `total`."""
    by_rows(lambda a, b: np.add(a, b if factor == 1 else factor * b, out=a), total, part)


def inners(X: NDArray, Y: NDArray) -> NDArray:
    """Return the real inner product of each pair of rows. BLAS's would leave its threads spinning on the cores."""
    if type(X) is DeviceArray:
        return device_inners(X, Y)
    if X.shape[1] <= _SHORT:
        return np.vecdot(X, Y).real.astype(np.float64, copy=False)
    count, rest = divmod(X.shape[1], _SHORT)
    shape = (len(X), count, _SHORT)
    partial_sums = np.vecdot(X[:, rest:].reshape(shape), Y[:, rest:].reshape(shape)).real
    total = np.add.reduce(partial_sums, axis=1, dtype=np.float64)
    return total + np.vecdot(X[:, :rest], Y[:, :rest]).real if rest else total


def inner(x: NDArray, y: NDArray) -> float:
    """Return the real inner product of two arrays, without copying one that is a slice of a larger array."""
    if type(x) is DeviceArray:
        return float(inners(x.reshape(1, x.size), y.reshape(1, y.size))[0])
    if not (x.flags.c_contiguous and y.flags.c_contiguous):
        return float(inners(x.reshape(-1, x.shape[-1]), y.reshape(-1, y.shape[-1])).sum())
    is_single = x.dtype == np.float32 and y.dtype == np.float32
    if x.size <= (_SHORT_SINGLE if is_single else _SHORT):
        return float(np.vdot(x, y).real)
    return float(inners(x.reshape(1, x.size), y.reshape(1, y.size)).sum())


def norm(x: NDArray) -> float:
    """Return the 2-norm."""
    return math.sqrt(inner(x, x))


def thin_product(A: NDArray, B: NDArray) -> NDArray:
    """Return ``A @ B``, where one of the three sizes is small.

    It runs on our threads, in tiles too small to wake those of BLAS, which would then spin and slow the next FFT.
    """
    sizes = (len(A), *B.shape)
    large = math.prod(sizes) // min(sizes)
    if 2 * large < THREADED_SIZE or on_device(A) or on_device(B):
        return A @ B
    if workers(2 * large) == 1 and not _state.is_sharing:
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

    if sizes[1] == min(sizes):
        each(rows, range(0, len(A), side), 2 * large)
    else:
        each(columns, range(0, B.shape[1], side), 2 * large)
    return C


def tiled_along(A: NDArray, X: NDArray, axis: int) -> NDArray:
    """Multiply by a small real matrix every vector of `X` along `axis`, in tiles too small to wake BLAS's threads."""
    before = X.shape[:axis]
    after = X.shape[axis + 1 :]
    width = max(_SMALL_REAL_PRODUCT // A.size, 1)
    product = np.empty((*before, len(A), *after), np.result_type(A, X))
    if after:
        B = X.reshape(*X.shape[: axis + 1], -1)
        C = product.reshape(*product.shape[: axis + 1], -1)
        for start in range(0, B.shape[-1], width):
            np.matmul(A, B[..., start : start + width], out=C[..., start : start + width])
    else:
        B = X.reshape(-1, X.shape[-1])
        C = product.reshape(-1, product.shape[-1])
        for start in range(0, len(B), width):
            np.matmul(B[start : start + width], A.T, out=C[start : start + width])
    return product
