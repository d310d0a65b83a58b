"""Run benchmarks by name. Each prints its tables, and writes them as JSON beside its figures."""

from benchmarks.command import Command

#: The paper's five experiments, in its order.
PAPER = ("svd_time", "svd_accuracy", "motion", "bounds", "corner")
#: The benchmarks in each folder.
GROUPS = {
    "svd": (*PAPER, "svd_default", "svd_rtol"),
    "blurs": ("solve", "stock", "edges", "grid", "scale", "memory", "volume", "varying"),
    "other_problems": (
        "compositions",
        "operators",
        "inexact",
        "gridded",
        "processes",
        "square",
        "matrices",
        "error_bars",
    ),
    "constraints": ("priors", "splitting", "positive"),
    "restoring": ("parameters", "curve", "speed", "quality", "captures", "estimation", "tiles", "lapse"),
    "arrays": ("gpu", "backward"),
}
FOOTER = """\
'paper' runs the paper's five experiments, which need no extra. 'all' runs every benchmark, which takes hours.
The tools that refit kronprec's own constants are listed by: python -m benchmarks.tuning"""

COMMAND = Command("python -m benchmarks", __doc__, GROUPS, {"paper": PAPER}, FOOTER)

if __name__ == "__main__":
    COMMAND.main()
