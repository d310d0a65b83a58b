"""Work that is shared among threads gives what one thread would."""

import multiprocessing
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronprec._util import threads

LARGE = 100 * threads.THREADED_SIZE


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 8)


def thread_name(item):
    time.sleep(0.002)
    return threading.current_thread().name


def test_results_keep_the_order_of_the_items():
    def slow_square(item):
        time.sleep(0.001 * (10 - item))
        return item**2

    assert threads.each(slow_square, range(10), LARGE) == [item**2 for item in range(10)]


@pytest.mark.parametrize(("size", "most"), [(threads.THREADED_SIZE, 4), (LARGE, 8)])
def test_the_threads_are_capped_by_the_size_and_by_the_cores(size, most):
    names = set(threads.each(thread_name, range(40), size))
    assert len(names) > 1
    assert len(names) <= most


def test_nested_work_takes_one_thread():
    def nested(item):
        return set(threads.each(thread_name, range(3), LARGE)) == {thread_name(item)}

    assert all(threads.each(nested, range(12), LARGE))
    assert threads.workers(LARGE) == 8


def test_the_threads_see_the_callers_error_state():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        threads.each(np.reciprocal, np.zeros((4, 1)), LARGE)


@pytest.mark.parametrize("failing", [0, 3, 9])
def test_an_items_exception_is_raised(failing):
    def fail(item):
        time.sleep(0.002)
        if item == failing:
            raise IndexError(f"item {item}")

    with pytest.raises(IndexError, match=f"item {failing}"):
        threads.each(fail, range(10), LARGE)


def test_no_task_runs_twice_when_the_pool_fails_halfway(monkeypatch):
    class Failing(ThreadPoolExecutor):
        submitted = 0

        def submit(self, function):
            Failing.submitted += 1
            if Failing.submitted == 3:
                raise RuntimeError("can't start new thread")
            return super().submit(function)

    monkeypatch.setattr(threads, "_pool", lambda process: Failing())
    seen = []
    threads.each(seen.append, range(6), LARGE)
    assert sorted(seen) == list(range(6))


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_starts_threads_of_its_own():
    arguments = (thread_name, range(20), LARGE)
    threads.each(*arguments)
    child = multiprocessing.get_context("fork").Process(target=threads.each, args=arguments, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


AFTER_MAIN = """
import sys, threading
exec(open(sys.argv[1], encoding="utf-8").read())  # The module alone, as the package is slow to import.
_cores = lambda: 2
def late():
    threading.main_thread().join()
    print(each(abs, [-1, -2, 3], 10**8))
threading.Thread(target=late).start()
"""


def test_work_goes_on_after_the_main_thread_has_ended():
    done = subprocess.run([sys.executable, "-c", AFTER_MAIN, threads.__file__], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("[1, 2, 3]", "")


@pytest.mark.parametrize("sizes", [(7, 650, 430), (650, 7, 430), (650, 430, 7), (1, 5, 70_000), (90, 30, 9000)])
def test_a_thin_product_in_tiles_is_the_product(sizes, rng, monkeypatch):
    monkeypatch.setattr(threads, "workers", lambda size: 2)
    A, B = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape) for shape in (sizes[:2], sizes[1:]))
    assert_allclose(threads.thin_product(A, B), A @ B, atol=1e-10)


@pytest.mark.parametrize("terms", [1, 100, 10**6])
@pytest.mark.parametrize("axis", range(3))
def test_a_product_along_an_axis_in_tiles_is_the_product(terms, axis, rng, monkeypatch):
    monkeypatch.setattr(threads, "_SMALL_REAL_PRODUCT", terms)
    X = rng.standard_normal((7, 5, 11))
    A = rng.standard_normal((3, X.shape[axis]))
    assert_allclose(threads.tiled_along(A, X, axis), np.apply_along_axis(A.dot, axis, X), atol=1e-12)
