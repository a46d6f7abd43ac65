"""What the figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from paper.store import FIGURES

NAMES = {
    "cur_deim": "classic, no extra rows",
    "cur_oversampled": "classic",
    "projector_splitting": "projector splitting",
    "dlra_standard": "standard DLRA",
    "do": "DO",
    "bug": "BUG",
    "prk4": "PRK4",
    "full": "full model",
    "windowed": "windowed",
}
COLOURS = {name: f"C{i}" for i, name in enumerate(NAMES)}


@contextmanager
def figure(name: str, rows: int, columns: int, height: float = 3.4) -> Iterator[list[Any]]:
    made = Figure((4.6 * columns, height * rows), layout="constrained")
    axes = list(made.subplots(rows, columns, squeeze=False).flat)
    yield axes
    for each in axes:
        if each.get_legend_handles_labels()[0]:
            each.legend(fontsize=7)
    FIGURES.mkdir(exist_ok=True)
    made.savefig(FIGURES / f"{name}.png", dpi=80)


def beside(axes: Any, ours: Any, theirs: Any, colour: str, label: str | None, style: str = "-") -> None:
    """Our (x, y) as a line with dots, and the published points as rings."""
    x, y = np.array(ours)
    axes.plot(x, np.where(np.isfinite(y), y, np.nan), style, marker=".", color=colour, label=label)
    axes.plot(*theirs, "o", color=colour, fillstyle="none", markersize=5, markeredgewidth=0.6)


def claim(holds: Any, text: str) -> bool:
    print(f"{'ok    ' if holds else 'MISSED'} {text}", flush=True)
    return bool(holds)
