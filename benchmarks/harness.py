"""What every benchmark shares: its settings, timing, memory measurement and its report."""

import contextlib
import importlib.metadata
import importlib.util
import json
import math
import os
import platform
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Arguments = ParamSpec("Arguments")
#: One line of a table, by its columns' titles.
Row = dict[str, Any]

#: The extra of kronprec that installs each optional package.
EXTRAS = {
    "matplotlib": "plot",
    "PIL": "bench",
    "astra": "astra",
    "dask": "bench",
    "finufft": "bench",
    "gpytorch": "kriging",
    "gstools": "kriging",
    "numba": "bench",
    "pyamg": "bench",
    "pybaselines": "bench",
    "pyproximal": "bench",
    "pywt": "bench",
    "skimage": "bench",
    "threadpoolctl": "bench",
    "tifffile": "bench",
    "torch": "torch",
    "zarr": "bench",
}
#: A report records the versions of those that are installed.
REPORTED_PACKAGES = (
    "kronprec",
    "numpy",
    "scipy",
    "pylops",
    "scikit-image",
    "numba",
    "dask",
    "finufft",
    "astra-toolbox",
    "torch",
    "gpytorch",
    "gstools",
)
#: A call that takes fewer seconds than this is timed twice in a row. That costs time, and removes the disturbance by
#: the previous call's BLAS threads, which spin for a while after it returns.
SHORT_CALL = 0.2
#: Once it has freed a block of this many bytes, glibc reuses smaller ones, and does not map them for each product.
#: That is the state of a long-running program, and it makes PyLops' convolution twice as fast.
WARM_UP_BYTES = 30 * 2**20


def installed(package: str) -> bool:
    """Return whether a package can be imported."""
    return importlib.util.find_spec(package) is not None


def install_advice(package: str) -> str:
    """Return the end of a sentence that names a missing package, and the command that installs it from a clone."""
    extra = EXTRAS[package]
    return f'{package}; install the {extra} extra with: pip install ".[{extra}]"'


def require(package: str, user: str) -> None:
    """Exit with one line that names the extra, unless `package` is installed."""
    if not installed(package):
        sys.exit(f"{user} needs {install_advice(package)}")


@dataclass
class Run:
    """One benchmark's settings, and the tables that it has made."""

    name: str
    quick: bool
    data: Path | None
    output: Path
    tables: dict[str, list[Row]] = field(default_factory=dict)
    sources: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        np.empty(WARM_UP_BYTES, np.uint8)

    @property
    def can_draw(self) -> bool:
        """Whether Matplotlib is installed. Without it, a benchmark makes only its tables."""
        return installed("matplotlib")

    def pick(self, full: T, quick: T) -> T:
        """Return the setting for this kind of run."""
        return quick if self.quick else full

    def progress(self, message: str) -> None:
        print(f"  … {message}", file=sys.stderr, flush=True)

    def best_times(
        self, calls: Mapping[str, Callable[[], object]], rounds: int = 9, budget: float = 20.0
    ) -> dict[str, float]:
        """Return the least time of each call, in seconds.

        The calls are interleaved, so that other load on the machine affects all alike. Each is dropped from the
        later rounds once it has used `budget` seconds.
        """
        times: dict[str, list[float]] = {label: [] for label in calls}
        for _ in range(self.pick(rounds, 1)):
            for label, call in calls.items():
                if sum(times[label]) >= budget:
                    continue
                times[label].append(timed(call)[0])
                if times[label][-1] < SHORT_CALL and not self.quick:
                    times[label].append(timed(call)[0])
        return {label: min(seconds) for label, seconds in times.items()}

    def table(self, title: str, rows: Iterable[Row], show: bool = True) -> None:
        """Record a table, and print it as Markdown."""
        rows = list(rows)
        self.tables[title] = rows
        if show and rows:
            print(f"\n{title}\n\n{_markdown(rows)}", flush=True)

    def draw(self, figure: "Figure", suffix: str = "") -> None:
        """Save a figure beside the report."""
        figure.savefig(self.output / f"{self.name}{suffix}.png")

    def save(self) -> None:
        """Write the report as JSON."""
        report = {"quick": self.quick, "sources": sorted(self.sources), **environment(), "tables": _plain(self.tables)}
        path = self.output / f"{self.name}.json"
        path.write_text(json.dumps(report, indent=1), encoding="utf-8")


def timed(function: Callable[Arguments, T], *arguments: Arguments.args, **options: Arguments.kwargs) -> tuple[float, T]:
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def quietly(function: Callable[Arguments, T], *arguments: Arguments.args, **options: Arguments.kwargs) -> T:
    """Call a function with its warnings turned off."""
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def distance(x: ArrayLike, reference: ArrayLike) -> float:
    """Return the relative 2-norm distance."""
    return float(np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(reference))


def column(rows: Iterable[Row], title: str) -> list[Any]:
    """Return one column of a table."""
    return [row[title] for row in rows]


def isolated(function: Callable[..., Row], *arguments: object) -> Row:
    """Call a function in a fresh process, so that the peak memory is that of this call alone."""
    code = f"import json, {function.__module__} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    root = Path(__file__).parents[1]
    process = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, cwd=root)
    return json.loads(process.stdout.splitlines()[-1])


def allocated(call: Callable[[], object]) -> int:
    """Return the most bytes that a call holds at once, its result included."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_memory() -> int:
    """Return the most bytes that this process has held in RAM."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the peak of the parent.
        kibibytes = status.read_text().partition("VmHWM:")[2].split()[0]
        return 1024 * int(kibibytes)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def environment() -> Row:
    """Return the versions and the hardware."""
    versions = {"python": platform.python_version()}
    for package in REPORTED_PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    system = f"{platform.system()} {platform.machine()}"
    return {"versions": versions, "hardware": {"processor": _processor(), "cores": os.cpu_count(), "system": system}}


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if "model name" in line:
                return line.partition(":")[2].strip()
    return platform.processor()


def _markdown(rows: list[Row]) -> str:
    titles = list(dict.fromkeys(title for row in rows for title in row))
    body = [[_cell(row.get(title)) for title in titles] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(titles, *body, strict=True)]
    rule = ["-" * width for width in widths]
    lines = [" | ".join(map(str.ljust, cells, widths)) for cells in (titles, rule, *body)]
    return "\n".join(f"| {line} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)


def _plain(value: object) -> object:
    """Return `value` in the types of strict JSON, which has no infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value
