"""One figure of a solution: its last mean and spread, what was sampled, and how the run went."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tdbcur_wrap.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.storage.atomic import replacing, require_writable

MOST_FIELDS = 6
MOST_DOTS = 5000
BLUE, ORANGE, GREY = "#2a6fb0", "#e8710a", "#b5b5b5"


def require_figure_path(path: Path) -> None:
    require_writable(path)
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell a format from the name {path}. End it with .png, .pdf or .svg.")


def save_figure(solution: Solution, path: Path) -> None:
    require_figure_path(path)
    with replacing(path) as temporary:
        make_figure(solution).savefig(temporary, format=path.suffix[1:].lower(), dpi=110)


def make_figure(solution: Solution) -> Figure:
    layout, rows = solution.final._layout, solution._course.rows[-1]
    fields = list(zip(layout.shapes.items(), layout.slices, strict=True))[:MOST_FIELDS]
    figure = Figure(figsize=(12, 3.1 * (len(fields) + 1)), layout="constrained")
    grid = figure.subplots(len(fields) + 1, 3, squeeze=False)
    mean, std = (layout.flatten("A moment", each) for each in (solution.final.mean(), solution.final.std()))
    for axes, ((name, shape), span) in zip(grid, fields, strict=False):
        own = rows[(rows >= span.start) & (rows < span.stop)] - span.start
        of = f"{f' of {name}' if name else ''} at t = {solution.t[-1]:g}"
        centre = ("|Mean|", np.abs(mean[span])) if mean.dtype.kind == "c" else ("Mean", mean[span])
        for panel, (title, values) in zip(axes, (centre, ("Standard deviation", std[span])), strict=False):
            _field(panel, np.atleast_1d(values.reshape(shape).squeeze()), own, title + of)
    for unused in grid[1:-1, 2]:
        unused.remove()
    _samples(grid[0, 2], solution)
    _curves(grid[-1], solution)
    return figure


def _field(axes: Axes, values: Array, sampled: Index, title: str) -> None:
    """A line, or an image. Beyond two dimensions, the middle slice, with every sampled row projected on it."""
    places = np.unravel_index(sampled, values.shape)
    if values.ndim == 1:
        axes.plot(values, color=BLUE)
        points = places[0], values[places]
        axes.set_xlabel("grid index")
    else:
        image = values[(..., *(size // 2 for size in values.shape[2:]))]
        axes.figure.colorbar(axes.imshow(image.T, origin="lower", aspect="auto", cmap="Blues"), ax=axes)
        points = places[0], places[1]
        axes.set(xlabel="first index", ylabel="second index")
    if sampled.size:
        axes.plot(*points, "o", color=ORANGE, markersize=4, label="sampled rows")
        axes.legend(loc="best", fontsize="small")
    axes.set_title(title + (", middle slice" if values.ndim > 2 else ""), parse_math=False)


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
        axes.plot(x[columns], y[columns], "o", color=ORANGE, markersize=5, label="sampled columns")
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
    rank.plot(course.t, ranks, color=BLUE, drawstyle="steps-pre")
    rank.set_ylim(0, 1.1 * max(ranks))
    rank.yaxis.set_major_locator(MaxNLocator(integer=True))

    table = np.zeros((len(course.t), max(map(len, course.singular_values))))
    for row, values in zip(table, course.singular_values, strict=True):
        row[: len(values)] = values
    for axes, curves, width in ((spectrum, table, 0.7), (error, course.errors, 1.5)):
        if (curves > 0).any():
            axes.semilogy(course.t, np.where(curves > 0, curves, np.nan), color=BLUE, linewidth=width)
        else:
            words = "every sample was run" if solution.stats.method == "full" else "none"
            axes.text(0.5, 0.5, words, ha="center", transform=axes.transAxes)
    if solution.settings.get("tol") and error.lines:
        error.axhline(solution.settings["tol"], color=ORANGE, linestyle="--", label="tol")
        error.legend(loc="lower right", fontsize="small")
