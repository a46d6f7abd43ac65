"""Figures of a solution's statistics. Each has a row of panels for each field."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, suggest, warn
from tdbcur_wrap.results.drawing import BLUE, ORANGE, Canvas, on_grid, on_mesh
from tdbcur_wrap.results.lowrank import ALL, LowRank, fields_of
from tdbcur_wrap.results.places import grids, make_mesh
from tdbcur_wrap.results.quantities import Function, Quantity
from tdbcur_wrap.results.record import PLOTS, Record
from tdbcur_wrap.results.sobol import Sobol
from tdbcur_wrap.results.statistics import quantiles

MOST_FIELDS, MOST_SERIES = 6, 36
# Parameters shown as curves or maps, and as bars. Those with the greatest total index are chosen.
MOST_CURVES, MOST_BARS = 6, 30
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
PANEL = 4.6, 3.3


def plot(solution: Record, kind: str, function: Function | None, t: float | None, coords: Any, mesh: Any) -> Figure:
    if kind not in PLOTS:
        raise InputError(f"kind is {kind!r}.{suggest(kind, PLOTS)} Give one of {', '.join(PLOTS)}.")
    if coords is not None and mesh is not None:
        raise InputError("coords and mesh both say where the values lie. Give one of the two.")
    if kind == "observations":
        if t is not None or function is not None:
            raise InputError("The observations are drawn as they are, over all their times. Give no time or function.")
        return _observations(solution)
    if kind == "bands":
        if t is not None:
            raise InputError("Bands are drawn over all the kept times. Leave the time out.")
        return _bands(solution, function)
    state = solution._state(t)
    when = f" at t = {solution.t[solution._states.index(state)]:g}"
    if kind == "spread" and function is not None:
        raise InputError("'spread' draws the state itself. For a function of it, choose 'bands' or 'sobol'.")
    when = of(_name(function)) + when
    canvases = _canvases(state._layout if function is None else Quantity(state, function).layout, coords, mesh)
    return _spread(state, canvases, when) if kind == "spread" else _sobol(solution._sobol(function, t), canvases, when)


def moments(state: LowRank) -> list[tuple[str, dict[str | None, Array]]]:
    """The mean and the standard deviation as real fields, with their titles."""
    layout = Layout(state._layout.shapes, state._layout.unused)  # with NaN for every marker, which would set the scale
    mean, std = (fields_of(layout.unflatten(layout.flatten("A moment", each))) for each in (state.mean(), state.std()))
    centre = ("|Mean|", {name: np.abs(each) for name, each in mean.items()}) if state._dtype.kind == "c" else None
    return [centre or ("Mean", mean), ("Standard deviation", std)]


def of(field: str | None) -> str:
    return f" of {field}" if field else ""


def _name(function: Function | None) -> str:
    return getattr(function, "__name__", "").replace("<lambda>", "")


def _canvases(layout: Layout, coords: Any, mesh: Any) -> dict[str | None, Canvas]:
    """A field that the coordinates or the mesh do not fit is drawn by its indices."""
    shapes = _first_fields(layout)
    if mesh is None or layout.size == 1:
        known = grids(layout, coords if layout.size > 1 else None)
        return {name: on_grid(shape, known.get(name)) for name, shape in shapes.items()}
    fitting = (mesh := make_mesh(mesh)).fitting(layout)
    return {name: on_mesh(shape, mesh) if name in fitting else on_grid(shape) for name, shape in shapes.items()}


def _first_fields(layout: Layout) -> dict[str | None, tuple[int, ...]]:
    if len(layout.shapes) > MOST_FIELDS:
        warn(f"Only the first {MOST_FIELDS} of the {len(layout.shapes)} fields are drawn.")
    return dict(list(layout.shapes.items())[:MOST_FIELDS])


def _panels(rows: int, columns: int) -> tuple[Figure, Array]:
    figure = Figure(figsize=(PANEL[0] * max(columns, 1.5), PANEL[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(axes: Axes, handles: list[Any], labels: list[str]) -> None:
    """Matplotlib would drop a label that starts with an underscore, and read one between dollars as a formula."""
    for text, label in zip(axes.legend(handles, ["x"] * len(labels), fontsize="small").texts, labels, strict=True):
        text.set(text=label, parse_math=False)


def _spread(state: LowRank, canvases: dict[str | None, Canvas], when: str) -> Figure:
    figure, panels = _panels(len(canvases), 2)
    statistics = moments(state)
    for row, (name, canvas) in zip(panels, canvases.items(), strict=True):
        for axes, (title, fields) in zip(row, statistics, strict=True):
            canvas.draw(axes, fields[name], title + of(name) + when)
        if canvas.is_line:
            mean, std = (canvas.of(fields[name]) for _, fields in statistics)
            band = row[0].fill_between(canvas.x, mean - std, mean + std, color=BLUE, alpha=0.25, linewidth=0)
            _legend(row[0], [band], ["± one standard deviation"])
    return figure


def _bands(solution: Record, function: Function | None) -> Figure:
    states = solution._states
    if len(states) < 2:
        raise InputError("Bands over time need two kept times or more. Solve with more in t_eval.")
    return _fans(solution, solution.t, _widest_cells(states) if function is None else _series(states, function))


def _observations(solution: Record) -> Figure:
    seen, kept = solution._series, solution.final._kept
    if len(seen.names) > MOST_SERIES:
        warn(f"Only the first {MOST_SERIES} of the {len(seen.names):,} series are drawn.")
    count = min(len(seen.names), MOST_SERIES)
    series = ((name, seen.values[:, i][:, kept]) for i, name in enumerate(seen.names[:count]))
    return _fans(solution, seen.times, series, count, math.ceil(count**0.5))


def _fans(
    solution: Record, times: Array, series: Iterable[tuple[str, Array]], count: int = 0, columns: int = 1
) -> Figure:
    """Each of the `series` is a title and values (times, samples). With their `count`, they are held one at a time."""
    weights, count = solution.final._order_weights(None), count or len(series := list(series))
    figure, panels = _panels(math.ceil(count / columns), columns)
    for axes in panels.ravel()[count:]:
        axes.remove()
    for axes, (title, values) in zip(panels.ravel(), series, strict=False):
        if values.dtype.kind == "c":
            title, values = f"{title}, modulus", np.abs(values)
        low, lower, median, upper, high = quantiles(values, LEVELS, weights)
        outer = axes.fill_between(times, low, high, color=BLUE, alpha=0.2, linewidth=0)
        inner = axes.fill_between(times, lower, upper, color=BLUE, alpha=0.4, linewidth=0)
        (line,) = axes.plot(times, median, color=BLUE, marker="o" if len(times) < 15 else None, markersize=4)
        _legend(axes, [line, inner, outer], ["median", "25 to 75%", "5 to 95%"])
        axes.set_title(title, parse_math=False)
        axes.set_xlabel("t")
    return figure


def _widest_cells(states: list[LowRank]) -> list[tuple[str, Array]]:
    """For each field, the values (times, samples) of the cell whose spread is ever the greatest."""
    layout, series = states[-1]._layout, []
    spreads = np.fmax.reduce([layout.flatten("A moment", state.std()) for state in states])
    for (name, shape), rows in zip(_first_fields(layout).items(), layout.slices, strict=False):
        cell = int(np.argmax(np.nan_to_num(spreads[rows], nan=-1)))
        row = np.array([rows.start + cell])
        values = [state._layout.blanked(state._block(row, ALL)[0, state._kept], row) for state in states]
        place = f"[{', '.join(map(str, np.unravel_index(cell, shape)))}], where the spread is greatest" if shape else ""
        series.append((f"{name or 'y'}{place}", np.array(values)))
    return series


def _series(states: list[LowRank], function: Function) -> list[tuple[str, Array]]:
    layout = Quantity(states[-1], function).layout
    if layout.size > MOST_FIELDS:
        raise InputError(f"The function gives {layout.size:,} values. Bands are drawn for up to {MOST_FIELDS}.")
    values = np.array([layout.blanked(Quantity(state, function)(state._kept)) for state in states])
    titles = [
        (name or _name(function) or "function") + (str(list(place)) if shape else "")
        for name, shape in layout.shapes.items()
        for place in np.ndindex(shape)
    ]
    return list(zip(titles, np.moveaxis(values, -1, 0), strict=True))


def _sobol(sobol: Sobol, canvases: dict[str | None, Canvas], when: str) -> Figure:
    shown = {name: _leading(sobol, name, MOST_CURVES) for name in canvases}
    heights = [1 if canvas.is_line else len(shown[name]) for name, canvas in canvases.items()]
    figure, panels = _panels(sum(heights), 2)
    kinds = ("First order", sobol.first, sobol.first_interval), ("Total", sobol.total, sobol.total_interval)
    for rows, (name, canvas) in zip(np.split(panels, np.cumsum(heights)[:-1]), canvases.items(), strict=True):
        groups = _leading(sobol, name, MOST_BARS) if canvas.picks.size == 1 else shown[name]
        labels = [", ".join(group) for group in groups]
        if len(groups) < len(sobol.groups):
            figure.suptitle(f"Of {len(sobol.groups)} parameters, those that matter most")
        for column, (kind, indices, intervals) in zip(rows.T, kinds, strict=True):
            triples = [[fields_of(each)[name] for each in (indices[key], *intervals[key])] for key, *_ in groups]
            if canvas.picks.size == 1:
                _bars(column[0], labels, np.reshape(triples, (-1, 3)), kind + of(name) + when)
            elif canvas.is_line:
                _curves(column[0], canvas, labels, triples)
                canvas.label(column[0], kind + of(name) + when)
            else:
                for axes, label, (values, *_) in zip(column, labels, triples, strict=True):
                    canvas.draw(axes, values, f"{kind}{of(name)}{when}: {label}", cmap="viridis", vmin=0, vmax=1)
    return figure


def _leading(sobol: Sobol, field: str | None, most: int) -> list[tuple[str, ...]]:
    return sorted(sobol.groups, key=lambda group: -np.nansum(fields_of(sobol.total[group[0]])[field]))[:most]


def _bars(axes: Axes, labels: list[str], triples: Array, title: str) -> None:
    values, low, high = triples.T
    axes.barh(range(len(labels)), values, xerr=(high - low) / 2, color=BLUE, ecolor=ORANGE, capsize=3)
    axes.set_yticks(range(len(labels)), labels, parse_math=False, fontsize=min(10, 170 / len(labels)))
    axes.set(xlim=(-0.05, 1.05), ylim=(len(labels) - 0.5, -0.5), xlabel="index, with its 95% interval")
    axes.set_title(title, parse_math=False)


def _curves(axes: Axes, canvas: Canvas, labels: list[str], triples: list[list[Array]]) -> None:
    lines = []
    for values, low, high in triples:
        lines += axes.plot(canvas.x, canvas.of(values))
        axes.fill_between(canvas.x, canvas.of(low), canvas.of(high), color=lines[-1].get_color(), alpha=0.2, lw=0)
    axes.set(ylim=(-0.05, 1.05), ylabel="index, with its 95% interval")
    _legend(axes, lines, labels)
