"""Run the benchmarks. Each prints its tables, and writes them as JSON beside its figures."""

import argparse
import importlib
import os
from pathlib import Path

from benchmarks.harness import Run

PAPER = ("svd_time", "svd_accuracy", "motion", "bounds", "corner")
#: The folder of each, as in docs/benchmarks.md.
GROUPS = {
    "svd": (*PAPER, "svd_default", "svd_rtol"),
    "blurs": ("solve", "stock", "edges", "grid", "forecast", "scale", "memory", "volume", "varying"),
    "other_problems": ("compositions", "operators", "gridded", "square", "matrices", "error_bars"),
    "restoring": ("parameters", "curve", "speed", "quality", "captures", "damps", "estimation", "tiles", "lapse"),
    "constraints": ("priors", "splitting", "positive"),
}
MODULES = {name: f"{group}.{name}" for group, names in GROUPS.items() for name in names} | {"releases": "releases"}
NAMES = tuple(MODULES)


def main(argv: list[str] | None = None) -> None:
    modules = {name: importlib.import_module(f"benchmarks.{module}") for name, module in MODULES.items()}
    summaries = {name: (module.__doc__ or "").splitlines()[0] for name, module in modules.items()}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:14}{summary}" for name, summary in summaries.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="those below, or 'paper' for the first five")
    parser.add_argument("--quick", action="store_true", help="tiny problems, to check that everything runs")
    parser.add_argument(
        "--data", default=os.environ.get("KRONPREC_DATA"), help="the folder of real problems (default: $KRONPREC_DATA)"
    )
    parser.add_argument("--output", type=Path, help="where to write (default: results, or results/quick)")
    arguments = parser.parse_args(argv)

    names = [part for name in arguments.names or NAMES for part in (PAPER if name == "paper" else [name])]
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}; choose from paper, {', '.join(NAMES)}")
    data = Path(arguments.data).resolve() if arguments.data else None
    if data and not (data / "satellite.mat").exists():
        parser.error(f"{data} holds no satellite.mat; name the folder of real problems, or none for generated ones")
    output = arguments.output or Path("results", "quick" if arguments.quick else "")
    output.mkdir(parents=True, exist_ok=True)

    for name in names:
        print(f"\n## {name}: {summaries[name]}", flush=True)
        run = Run(name, arguments.quick, data, output)
        modules[name].main(run)
        run.save()
        print(f"\nProblems: {'; '.join(sorted(run.sources))}. Wrote {output / name}.json", flush=True)


if __name__ == "__main__":
    main()
