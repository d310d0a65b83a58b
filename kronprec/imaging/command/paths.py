"""Which files a run reads and writes."""

import glob
import os
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path

from kronprec import plots
from kronprec.imaging.io.files import FORMATS, FileError, check_writable, errors_about, format_of, locate


def expanded(source: str) -> list[str]:
    """Return the files that a wildcard matches, where the shell left that to us."""
    path, name = locate(source)
    matches = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))
    return [match if name is None else f"{match}:{name}" for match in matches] or [source]


def is_folder(output: str, count: int, flag: str = "--output") -> bool:
    """Tell whether `output` names a folder, and refuse a file for several inputs."""
    if os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    if count > 1 and (os.path.lexists(output) or Path(output).suffix.lower() in FORMATS):
        raise FileError(f"{output}: with several images, {flag} must name a folder")
    return count > 1


def names_in(folder: Path, sources: list[str]) -> list[Path]:
    """Return each input's own name in the folder. Tables become .npy, and arrays from one file are told apart."""
    places = [locate(source) for source in sources]
    counts = Counter(path for path, _ in places)
    paths = []
    for path, name in places:
        kind = FORMATS.get(path.suffix.lower())
        filename = f"{path.stem}.npy" if kind and kind.text else path.name
        stem, dot, extension = filename.partition(".")
        if name and counts[path] > 1:
            array_name = "".join(letter if letter.isalnum() else "-" for letter in name)
            stem += "-" + array_name.strip("-")
        paths.append(folder / f"{stem}{dot}{extension}")
    return paths


@dataclass(frozen=True)
class Outputs:
    """The files that are written for one input."""

    image: Path
    plot: Path | None
    uncertainty: Path | None

    @property
    def paths(self) -> dict[str, Path]:
        """Each by its role. A FITS output may be its own file of uncertainty."""
        apart = None if self.uncertainty == self.image and format_of(self.image).uncertainty else self.uncertainty
        found = {"result": self.image, "plot": self.plot, "uncertainty": apart}
        return {role: path for role, path in found.items() if path}

    def check(self, force: bool) -> None:
        """Fail now if writing would fail later."""
        if self.uncertainty and format_of(self.uncertainty, writing=True).bits:
            raise FileError(f"{self.uncertainty}: an uncertainty needs floating point; write TIFF, FITS or .npy")
        for path in self.paths.values():
            check_writable(path, force)
        if self.plot:
            with errors_about(self.plot):
                if self.plot.suffix[1:].lower() not in plots.panels()[0].canvas.get_supported_filetypes():
                    raise ValueError(f"cannot draw to the extension {self.plot.suffix!r}; use .png, .pdf or .svg")


def plan(sources: list[str], output: str, plot: str | None, uncertainty: str | None) -> list[Outputs]:
    """Return each input's outputs, having made the folders for them."""
    if len(sources) > 1 and plot:
        raise ValueError("with several images, --plot takes no file name")

    def targets(target: str, flag: str) -> list[Path]:
        if not is_folder(target, len(sources), flag):
            return [Path(target)]
        with errors_about(target):
            Path(target).mkdir(exist_ok=True)
        return names_in(Path(target), sources)

    images = targets(output, "--output")
    stems = Counter(image.stem for image in images)

    def plot_path(image: Path) -> Path | None:
        if plot is None:
            return None
        if plot:
            return Path(plot)
        stem = image.stem if stems[image.stem] == 1 else image.name.replace(".", "-")
        return image.with_name(f"{stem}-comparison.png")

    errors = targets(uncertainty, "--uncertainty") if uncertainty else [None] * len(sources)
    return [Outputs(image, plot_path(image), error) for image, error in zip(images, errors, strict=True)]


class OverwriteGuard:
    """The files that a run reads and has written. They are compared as files, whatever their spelling."""

    def __init__(self, inputs: Iterable[str]) -> None:
        self._taken = {_identity(locate(name)[0]): "an input" for name in inputs}

    def check(self, source: str, outputs: Outputs) -> None:
        """Refuse outputs that would replace an input, an earlier output, or each other."""
        own: dict[Hashable, str] = {}
        for role, path in outputs.paths.items():
            key = _identity(path)
            other = self._taken.get(key)
            if other:
                raise FileError(f"{source}: its {role} {path} would replace {other}")
            if key in own:
                raise FileError(f"{path}: the {own[key]} and the {role} name the same file")
            own[key] = role

    def record(self, source: str, outputs: Outputs) -> None:
        self._taken |= {_identity(path): f"the {role} of {source}" for role, path in outputs.paths.items()}


def _identity(path: Path) -> Hashable:
    try:
        status = path.stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))
