"""Check the files that a command will write, before it does any work."""

from collections.abc import Iterable
from pathlib import Path

from tdbcur_wrap.errors import InputError
from tdbcur_wrap.storage.atomic import require_writable


def check_outputs(plot: Path | None, *others: Path | None, reading: Iterable[str | Path | None]) -> None:
    """`plot` is a figure. No output may be another, or one of the files that the command is `reading`."""
    outputs = [path for path in (plot, *others) if path]
    inputs = [Path(name) for name in reading if name]
    for i, path in enumerate(outputs):
        if any(_same(path, other) for other in outputs[:i] + inputs):
            raise InputError(f"The file {path} is named twice, and would be overwritten. Give each its own name.")
        require_writable(path)
    if plot:
        from matplotlib.backend_bases import FigureCanvasBase  # slow to import

        if plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise InputError(f"Cannot tell a format from the name {plot}. End it with .png, .pdf or .svg.")


def _same(path: Path, other: Path) -> bool:
    """Some file systems ignore case."""
    return path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other))
