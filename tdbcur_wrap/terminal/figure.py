"""One figure of a solution: its last mean and spread, what was sampled, and how the run went."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tdbcur_wrap.base.arrays import Array, Index, padded
from tdbcur_wrap.results.drawing import BLUE, GREY, ORANGE, on_grid
from tdbcur_wrap.results.plots import MOST_FIELDS, moments, of
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.storage.atomic import replacing

MOST_DOTS = 5000


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=110)


def make_figure(solution: Solution) -> Figure:
    layout, rows = solution.final._layout, solution._course.rows[-1]
    fields = list(zip(layout.shapes.items(), layout.slices, strict=True))[:MOST_FIELDS]
    figure = Figure(figsize=(12, 3.1 * (len(fields) + 1)), layout="constrained")
    grid = figure.subplots(len(fields) + 1, 3, squeeze=False)
    statistics = moments(solution.final)
    for axes, ((name, _), span) in zip(grid, fields, strict=False):
        own = rows[(rows >= span.start) & (rows < span.stop)] - span.start
        for panel, (title, values) in zip(axes, statistics, strict=False):
            _field(panel, np.atleast_1d(values[name].squeeze()), own, f"{title}{of(name)} at t = {solution.t[-1]:g}")
    for unused in grid[1:-1, 2]:
        unused.remove()
    _samples(grid[0, 2], solution)
    _curves(grid[-1], solution)
    return figure


def _field(axes: Axes, values: Array, sampled: Index, title: str) -> None:
    """Beyond two dimensions, every sampled row is projected on the slice that is shown."""
    on_grid(values.shape).draw(axes, values, title)
    if sampled.size:
        first, second, *_ = *np.unravel_index(sampled, values.shape), values.flat[sampled]
        axes.plot(first, second, "o", color=ORANGE, markersize=4, label="sampled rows")
        axes.legend(loc="best", fontsize="small")


def _samples(axes: Axes, solution: Solution) -> None:
    """The samples in their first two coordinates."""
    count, columns = solution.final._count, solution._course.columns[-1]
    coordinates = [
        (name if values.ndim == 1 else f"{name}[{i}]", column.real)
        for name, values in solution.samples.items()
        if values.dtype.kind != "U"
        for i, column in enumerate(values.reshape(count, -1).T[:2])
    ]
    (x_name, x), (y_name, y) = [*coordinates, *[("sample", np.arange(count))] * 2][:2]
    some = slice(None, None, -(-count // MOST_DOTS))
    axes.plot(x[some], y[some], ".", color=GREY, markersize=3)
    if columns.size:
        label = "whole runs" if solution.stats.fine_runs else "sampled columns"
        axes.plot(x[columns], y[columns], "o", color=ORANGE, markersize=5, label=label)
    if (failed := solution.failed).size:
        axes.plot(x[failed], y[failed], "x", color="black", markersize=5, label="skipped")
    if columns.size or failed.size:
        axes.legend(loc="best", fontsize="small")
    axes.set_xlabel(x_name, parse_math=False)
    axes.set_ylabel(y_name, parse_math=False)
    axes.ticklabel_format(scilimits=(-2, 4))
    axes.set_title(f"{count:,} samples")


def _curves(panels: Array, solution: Solution) -> None:
    course, (spectrum, rank, error) = solution._course, panels
    for axes, title in zip(panels, ("Singular values", "Rank", "Estimated relative error"), strict=True):
        axes.set(title=title, xlabel="t")
    ranks = [len(values) or solution.final.rank for values in course.singular_values]
    # Whole runs are known only at the kept times, which may be just one.
    marker = "." if len(course.t) <= len(solution.t) else None
    rank.plot(course.t, ranks, color=BLUE, drawstyle="steps-pre", marker=marker)
    rank.set_ylim(0, 1.1 * max(ranks))
    rank.yaxis.set_major_locator(MaxNLocator(integer=True))

    for axes, curves, width in ((spectrum, padded(course.singular_values), 0.7), (error, course.errors, 1.5)):
        if (curves > 0).any():
            axes.semilogy(course.t, np.where(curves > 0, curves, np.nan), color=BLUE, linewidth=width, marker=marker)
        else:
            words = "every sample was run" if solution.stats.method == "full" else "none"
            axes.text(0.5, 0.5, words, ha="center", transform=axes.transAxes)
    if solution.settings.get("tol") and error.lines:
        error.axhline(solution.settings["tol"], color=ORANGE, linestyle="--", label="tol")
        error.legend(loc="lower right", fontsize="small")
