"""Show how far a run is, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tdbcur_wrap.errors import InputError

# Takes the share done, from 0 to 1, and a few words on the state of the run.
Progress = Callable[[float, str], None]


@contextmanager
def showing_progress(wanted: Any) -> Iterator[Progress]:
    """A bar on a terminal unless `wanted` is False. Elsewhere, a line at each tenth if it is True."""
    if wanted not in (None, True, False):
        raise InputError(f"progress is {wanted!r}. Give True, False, or None for a bar on a terminal only.")
    if wanted is False or not (sys.stderr and sys.stderr.isatty()):
        yield _lines() if wanted else lambda share, note: None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn()
    note_column = progress.TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with progress.Progress(*columns, note_column, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda share, note: bar.update(task, completed=share, description=note)


def _lines() -> Progress:
    shown = 0

    def show(share: float, note: str) -> None:
        nonlocal shown
        if int(10 * share) > shown:
            print(f"{share:4.0%}  {note}", file=sys.stderr, flush=True)
        shown = int(10 * share)

    return show
