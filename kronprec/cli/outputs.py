"""Where each input's result goes."""

import os
from collections import Counter
from pathlib import Path

from kronprec import plots
from kronprec.io.files import FORMATS, FileError, blaming, check_writable, locate


def is_folder(output: str, count: int) -> bool:
    """Tell whether `output` names a folder, and refuse a file for several inputs."""
    if os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    if count > 1 and (os.path.lexists(output) or Path(output).suffix.lower() in FORMATS):
        raise FileError(f"{output}: with several images, --output must name a folder")
    return count > 1


def names_in(folder: Path, sources: list[str]) -> list[Path]:
    """Return each input's own name in the folder. Tables become .npy, and arrays from one file are told apart."""
    places = [locate(source) for source in sources]
    counts, paths = Counter(path for path, _ in places), []
    for path, name in places:
        kind = FORMATS.get(path.suffix.lower())
        stem, dot, extension = (path.name if not kind or kind.write else f"{path.stem}.npy").partition(".")
        part = "-" + "".join(c if c.isalnum() else "-" for c in name).strip("-") if name and counts[path] > 1 else ""
        paths.append(folder / f"{stem}{part}{dot}{extension}")
    return paths


def plot_path(plot: str | None, output: Path, force: bool) -> Path | None:
    """Return where to draw the comparison, if one is asked for."""
    if plot is None:
        return None
    path = Path(plot) if plot else output.with_name(f"{output.stem}-comparison.png")
    if path.resolve() == output.resolve():
        raise FileError(f"{path}: --plot and --output name the same file")
    check_writable(path, force)
    with blaming(path):
        if path.suffix[1:].lower() not in plots.panels()[0].canvas.get_supported_filetypes():
            raise ValueError(f"cannot draw to the extension {path.suffix!r}; use .png, .pdf or .svg")
    return path
