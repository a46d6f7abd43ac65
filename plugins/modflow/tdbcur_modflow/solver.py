"""`Modflow`, and the hooks through which tdbcur-wrap runs it."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from tdbcur_modflow.columns import RowsDiffer, Stepping
from tdbcur_modflow.files import InputFiles
from tdbcur_modflow.heads import checked_paths, head_records, write_whole
from tdbcur_modflow.inputs import Function, one_sample, uncertain_inputs
from tdbcur_modflow.library import INSTALL, Library, find_library
from tdbcur_modflow.rows import KEY, reduced
from tdbcur_modflow.runs import WholeRunHooks
from tdbcur_modflow.simulation import Array, TimeSteps, flow_models
from tdbcur_wrap import InputError, Solution, TdbCurWarning, hookimpl

STEP_HOOKS = "step_columns", "step_rows", "adjacency", "solve_columns", "reduce_solves", "examine"
SOMETIMES_DRY = (
    "Some cells are dry in some samples only: {} so far, the first in {}. The head of a dry cell is given as its "
    "bottom. Whether MODFLOW dries a cell can depend on the path of its iterations, which rows cannot follow, so every "
    "sample may have to be run. The option NEWTON has no such jumps."
)


class Modflow:
    """A MODFLOW 6 simulation as it stands on disk, as a solver for `tdbcur_wrap.solve`. Its state is the head.

    Parameters
    ----------
    folder : path
        The folder that holds `mfsim.nam`. Its files are read now, and are never changed.
    inputs : dict of callables, optional
        For each uncertain variable, such as "npf/k" or "wel/q", a `function(params)` that gives one sample's values.
    factors : dict of callables, optional
        Likewise, but the values multiply those in the files.
    library : path, optional
        `libmf6`, or its folder. By default it is sought in `$LIBMF6`, and then beside the program `mf6`.

    Attributes
    ----------
    t_span, y0, dt
        The arguments of `solve`. `dt` is a tuple if the steps differ in length. `y0` and `dt` are None for a
        simulation that goes by whole runs.
    times : array
        The ends of the time steps, any of which `t_eval` may keep.
    steady : bool
        Whether it has one time step, which is steady. The starting heads are then not kept by default.

    Raises
    ------
    InputError
        If the library is missing, MODFLOW refuses the files, or the simulation has no such input.

    Examples
    --------
    >>> model = Modflow("valley", inputs={"npf/k": lambda params: 10 ** params["log_k"]})  # doctest: +SKIP
    >>> sol = tw.solve(model, model.t_span, model.y0, samples, dt=model.dt, tol=1e-3)  # doctest: +SKIP
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        inputs: Mapping[str, Function] | None = None,
        *,
        factors: Mapping[str, Function] | None = None,
        library: str | os.PathLike[str] | None = None,
    ) -> None:
        files = InputFiles(folder)
        self._library = Library(find_library(library), files)
        self.y0: Any = None
        self.dt: Any = None
        try:
            hooks = self._read(inputs, factors)
            self.steady = self._is_steady()
        except np.linalg.LinAlgError as error:
            unloaded = str(self._library.path) in str(error) or "xmipy" in str(error)
            remedy = INSTALL if unloaded else "Correct the files, so that mf6 runs them."
            raise InputError(
                f"The simulation in {files.folder} cannot be read. {str(error).rstrip('.')}. {remedy}"
            ) from None
        finally:
            self._library.close()
        for name in ("run_fine",) if self._unserved else STEP_HOOKS:  # which of the two it is, only the files could say
            setattr(self, name, getattr(hooks, name))
        self.times = np.unique(self._schedule.ends)
        self.t_span = 0.0, float(self.times[-1])

    def write_heads(self, solution: Solution, mean: str | os.PathLike[str], std: str | os.PathLike[str]) -> None:
        """Write the mean and the standard deviation at each kept time as binary head files, which flopy reads.

        Parameters
        ----------
        solution : Solution
            Of this simulation.
        mean, std : path
            The two files. If there are several flow models, each has a pair, with its name before the suffix.

        Raises
        ------
        InputError
            If the solution is not of this simulation, or a file cannot be written.
        """
        times = [t for t in np.asarray(solution.t).tolist() if self._schedule.ending_at(t) >= 0]
        if not times:
            raise InputError("The solution has only the initial heads. Keep the end of a time step in t_eval.")
        several, paths = len(self._models) > 1, checked_paths((mean, std), self._library.files.sources)
        found = [(solution.at(t).mean(), solution.at(t).std()) for t in times]
        for model in self._models:
            own: Any = [[each.get(model.name) if isinstance(each, dict) else each for each in pair] for pair in found]
            if np.shape(own[0][0]) != model.shape:
                raise InputError(
                    f"The solution does not have the shape {model.shape} of {model.name}. Give this model's."
                )
            for i, path in enumerate(paths):
                records = (
                    head_records(model, self._schedule, t, pair[i], pair[0]) for t, pair in zip(times, own, strict=True)
                )
                write_whole(path.with_suffix(f".{model.name}{path.suffix}") if several else path, records)

    def _read(self, inputs: Any, factors: Any) -> "StepHooks | WholeRunHooks":
        library = self._library
        library.begin()
        self._models, self._unserved = flow_models(library)
        schedule = self._schedule = TimeSteps(library)
        self._unserved += ["adaptive time steps (ATS)"] * schedule.adaptive
        self._unserved += ["a stress period of no length"] * (not schedule.lengths.all())
        uncertain = uncertain_inputs(self._models, inputs, factors, len(schedule.period_starts) - 1)
        if not self._unserved:
            try:
                stepping = Stepping(library, model := self._models[0], schedule, uncertain)
            except RowsDiffer as error:
                self._unserved.append(str(error))
            else:
                lengths = schedule.lengths.tolist()
                self.y0, self.dt = model.state(model.start).reshape(model.shape), tuple(lengths)
                if np.ptp(lengths) <= 4 * np.spacing(lengths[0]):
                    self.dt = float(schedule.ends[-1]) / len(lengths)
                return StepHooks(stepping)
        return WholeRunHooks(library, self._models, schedule, uncertain)

    def _is_steady(self) -> bool:
        if len(self._schedule.ends) > 1:
            return False
        if self._library.step == -1:
            self._library.advance()
        return all(self._library.get(model.name, "iss")["iss"][0] for model in self._models)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Around all the calls of one run."""
        if self._unserved:
            named = ", or ".join(self._unserved)
            message = f"Rows do not serve {named}. So this simulation goes by whole runs, which gains less."
            warnings.warn(message, TdbCurWarning, stacklevel=5)
        with self._library.for_a_run():
            yield

    def _without_rows(self, error: InputError) -> Callable[[], bool] | None:
        """The library's own steps are right, whatever its rows were found to be."""
        return (lambda: False) if isinstance(error, RowsDiffer) else None


class StepHooks:
    def __init__(self, stepping: Stepping) -> None:
        self._stepping, self._has_warned = stepping, False

    @hookimpl
    def step_columns(self, t: float, dt: float, state: Array, params: Mapping[str, Array], columns: Array) -> Array:
        return self._stepped(t, dt, state, params, columns)

    @hookimpl
    def solve_columns(self, t: float, dt: float, state: Array, params: Mapping[str, Array], columns: Array) -> Any:
        solutions: list[Any] = []
        try:
            return self._stepped(t, dt, state, params, columns, solutions), solutions
        except RowsDiffer as error:
            raise RowsDiffer(f"Rows do not serve {error}. Give method='regression' to fit whole runs.") from None

    @hookimpl
    def reduce_solves(
        self,
        calls: list[tuple[float, float]],
        states: list[Array],
        solutions: list[Any],
        examples: list[tuple[int, int]],
        basis: Array,
        rows: Array,
        project: Callable[..., Any],
        params: Mapping[str, Array],
    ) -> Any:
        steps, model = [self._stepping.step_of(*call) for call in calls], self._stepping.model
        if not self._has_warned:
            dry = sum(model.is_dry(each[1:, model.places]).astype(int) for each in states)
            if len(cells := np.flatnonzero(np.any((dry > 0) & (dry < len(states)), axis=0))):
                self._has_warned = True
                warnings.warn(SOMETIMES_DRY.format(len(cells), model.describe(cells[0])), TdbCurWarning, stacklevel=1)
        return reduced(self._stepping, steps, states, solutions, examples, basis, rows, project, params)

    @hookimpl
    def step_rows(self, t: float, dt: float, state: Array, params: Mapping[str, Array], rows: Array) -> Array:
        """A head depends on all the others, so a run uses `reduce_solves` instead."""
        return self._stepped(t, dt, state, params, np.arange(state.shape[1]))[rows]

    @hookimpl
    def adjacency(self, size: int) -> Array:
        return np.arange(size)

    @hookimpl
    def examine(self) -> str:
        stepping, model, self._has_warned = self._stepping, self._stepping.model, False
        lines = {
            "model": f"{model.name}, {model.count:,} active cells of {model.shape}",
            "formulation": "Newton" if model.npf["inewton"] else "standard",
            "time steps": f"{len(stepping.forcings)}, of which {sum(each.steady for each in stepping.forcings)} steady",
            "packages": ", ".join(each.name for each in model.packages),
            "uncertain": ", ".join(f"{each.package.name}/{each.variable}" for each in stepping.inputs),
        }
        return "\n".join(f"{label:<16} {text}" for label, text in lines.items())

    def _stepped(
        self,
        t: float,
        dt: float,
        state: Array,
        params: Mapping[str, Array],
        columns: Array,
        solutions: list[Any] | None = None,
    ) -> Array:
        """For `solutions` to be filled, the rows must agree with the library's."""
        stepping, step, new = self._stepping, self._stepping.step_of(t, dt), np.empty(state.shape)
        if len(state) != stepping.model.size:
            raise InputError(f"y0 has {len(state):,} values. Give heads in the model's shape, {stepping.model.shape}.")
        for j, sample in enumerate(columns.tolist()):
            drawn = stepping.drawn(one_sample(params, j), f"sample {sample}")
            new[:, j] = stepping.take(step, state[:, j].astype(float), drawn, compare=solutions is not None)
            if solutions is not None:
                solutions.append([(KEY, stepping.unknowns(step, new[:, j], drawn))])
        return new
