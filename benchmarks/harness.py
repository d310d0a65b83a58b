"""What every benchmark shares: its settings, a fair clock, and its report."""

import json
import math
import os
import platform
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]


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
        # Once it has freed a block this large, glibc keeps smaller ones instead of mapping them anew for each product.
        # That is the state of a long-running program, and it is worth a factor of two to PyLops' convolution.
        np.empty(30 * 2**20, np.uint8)

    def pick(self, full: Any, quick: Any) -> Any:
        """Return the setting for this kind of run."""
        return quick if self.quick else full

    def progress(self, message: str) -> None:
        print(f"  … {message}", file=sys.stderr, flush=True)

    def race(
        self, contestants: Mapping[str, Callable[[], Any]], rounds: int = 9, budget: float = 20.0
    ) -> dict[str, float]:
        """Return each contestant's best time in seconds.

        They take turns, so that a busy spell of the machine falls on all alike. Each sits out once it has used `budget`
        seconds. NumPy's and SciPy's BLAS threads spin for a while after a call, so a quick contestant runs twice in a
        row, and does not pay for its predecessor's.
        """
        times: dict[str, list[float]] = {label: [] for label in contestants}
        for _ in range(self.pick(rounds, 1)):
            for label, function in contestants.items():
                if sum(times[label]) < budget:
                    times[label].append(timed(function)[0])
                    if times[label][-1] < 0.2 and not self.quick:
                        times[label].append(timed(function)[0])
        return {label: min(seconds) for label, seconds in times.items()}

    def table(self, title: str, rows: Iterable[Row], show: bool = True) -> None:
        """Record a table, and print it as Markdown."""
        self.tables[title] = rows = list(rows)
        if show and rows:
            columns = list(dict.fromkeys(key for row in rows for key in row))
            cells = [columns, *([_cell(row.get(key)) for key in columns] for row in rows)]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            cells.insert(1, ["-" * width for width in widths])
            lines = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)
            print(f"\n{title}\n", *lines, sep="\n", flush=True)

    def draw(self, figure: Any, suffix: str = "") -> None:
        figure.savefig(self.output / f"{self.name}{suffix}.png")

    def save(self) -> None:
        report = {"quick": self.quick, "sources": sorted(self.sources), **environment(), "tables": _plain(self.tables)}
        (self.output / f"{self.name}.json").write_text(json.dumps(report, indent=1), encoding="utf-8")


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def quietly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function with its warnings turned off."""
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def distance(x: Any, reference: Any) -> float:
    """Return the relative 2-norm distance."""
    return float(np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(reference))


def isolated(function: Callable[..., Row], *arguments: Any) -> Row:
    """Call a function in a fresh process, where its peak memory is its own."""
    code = f"import json, {function.__module__} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1]
    )
    return json.loads(done.stdout.splitlines()[-1])


def allocated(call: Callable[[], Any]) -> int:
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
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def environment() -> Row:
    """Return the versions and the hardware."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    processor = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor())
    packages: Sequence[str] = ("kronprec", "numpy", "scipy", "pylops", "scikit-image", "numba", "dask")
    return {
        "versions": {"python": platform.python_version(), **{name: version(name) for name in packages}},
        "hardware": {
            "processor": processor,
            "cores": os.cpu_count(),
            "system": f"{platform.system()} {platform.machine()}",
        },
    }


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)


def _plain(value: Any) -> Any:
    """Return `value` in the types of strict JSON, which has no infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
