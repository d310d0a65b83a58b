"""The command line of the benchmarks and of the tuning tools. It imports a script only to run it."""

import argparse
import ast
import importlib
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

from benchmarks.harness import EXTRAS, Run, install_advice, installed, require

#: The packages that a script needs but does not import at its top. Without Numba, PyLops falls back to a slower engine.
INDIRECT_NEEDS = {
    "stock": "numba",
    "varying": "numba",
    "compositions": "numba",
    "operators": "pywt",
    "inexact": "numba",
    "tiles": "zarr",
    "forecast": "matplotlib",
}


@dataclass(frozen=True)
class Command:
    """A command that lists scripts and runs them. Each script has a docstring and a ``main(run)``."""

    program: str
    description: str
    #: The scripts in each folder of ``benchmarks``.
    groups: Mapping[str, Sequence[str]]
    #: The names, besides ``all``, that stand for several scripts.
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    footer: str = ""

    @property
    def folders(self) -> dict[str, str]:
        """The folder of each script."""
        return {name: folder for folder, names in self.groups.items() for name in names}

    def main(self, argv: Sequence[str] | None = None) -> None:
        """Run the scripts that `argv` names, or list them all if it names none."""
        parser = self._parser()
        arguments = parser.parse_intermixed_args(argv)
        if not arguments.names:
            parser.print_help()
            return

        aliases = {"all": list(self.folders), **self.aliases}
        names = [name for given in arguments.names for name in aliases.get(given, [given])]
        unknown = [name for name in names if name not in self.folders]
        if unknown:
            parser.error(f"nothing is named {', '.join(unknown)}; `{self.program}` lists the names")
        data = Path(arguments.data).resolve() if arguments.data else None
        if data and not (data / "satellite.mat").exists():
            parser.error(f"{data} holds no satellite.mat; name the folder of real problems, or none for generated ones")

        # Import them all first, so that a missing package cannot end a long run half way.
        modules = {name: self._load(name) for name in names}
        if not installed("matplotlib"):
            print(f"No figures are drawn, as they need {install_advice('matplotlib')}", flush=True)
        output = arguments.output or Path("results", "quick" if arguments.quick else "")
        output.mkdir(parents=True, exist_ok=True)
        for name, module in modules.items():
            print(f"\n## {name}: {self._summary(name)}", flush=True)
            run = Run(name, arguments.quick, data, output)
            module.main(run)
            run.save()
            print(f"\nProblems: {'; '.join(sorted(run.sources))}. Wrote {output / name}.json", flush=True)

    def _parser(self) -> argparse.ArgumentParser:
        lines = ["names:"]
        for names in self.groups.values():
            lines += [f"  {name:14}{self._summary(name)}" for name in names]
            lines.append("")
        parser = argparse.ArgumentParser(
            prog=self.program,
            description=self.description,
            epilog="\n".join([*lines, self.footer]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        aliases = " or ".join(f"'{alias}'" for alias in (*self.aliases, "all"))
        parser.add_argument("names", nargs="*", metavar="NAME", help=f"one of the names below, or {aliases}")
        parser.add_argument("--quick", action="store_true", help="use tiny problems, to check that everything runs")
        parser.add_argument(
            "--data",
            default=os.environ.get("KRONPREC_DATA"),
            help="the folder of real problems (default: $KRONPREC_DATA, or else generated problems)",
        )
        parser.add_argument("--output", type=Path, help="where to write (default: results, or results/quick)")
        return parser

    def _summary(self, name: str) -> str:
        """Return the first line of a script's docstring, without importing it."""
        path = Path(__file__).parent / self.folders[name] / f"{name}.py"
        tree = ast.parse(path.read_text(encoding="utf-8"))
        return ast.get_docstring(tree).splitlines()[0]

    def _load(self, name: str) -> ModuleType:
        """Import a script, or exit with one line that names the extra which it needs."""
        parts = Path("benchmarks", self.folders[name], name).parts
        try:
            module = importlib.import_module(".".join(parts))
        except ModuleNotFoundError as error:
            package = str(error.name).partition(".")[0]
            if package not in EXTRAS:
                raise
            sys.exit(f"{name} needs {install_advice(package)}")
        if name in INDIRECT_NEEDS:
            require(INDIRECT_NEEDS[name], name)
        return module
