"""The answer of a run, and all that a user can ask of it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tdbcur_wrap.base.arrays import NO_INDICES
from tdbcur_wrap.base.values import real_number
from tdbcur_wrap.errors import warn
from tdbcur_wrap.results.emulator import Emulator
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.results.quantities import Function
from tdbcur_wrap.results.record import Record
from tdbcur_wrap.results.sampling import SamplingError, sampling_error
from tdbcur_wrap.results.sobol import Sobol
from tdbcur_wrap.results.table import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Record):
    """What `solve`, `solve_full` and `load` return.

    Attributes
    ----------
    t : array of shape (times,)
        The kept times.
    error_estimates : array of shape (times,)
        The relative Frobenius error in the worst field. It is NaN with `witnesses=0`.
    errors_over_spread : array of shape (times,)
        The same error over the *spread*, the norm of the ensemble less its mean. It bounds the relative error of `std`.
    stats : Stats
        The work done, and the measured gain.
    samples : dict of arrays of shape (s, ...)
    settings : dict
        The options of the run.
    weights : array of shape (s,) or None
        Those of the run, which every statistic takes by default.
    failed : array of int
        The samples that `on_failure="skip"` left out.
    observations : array of shape (steps + 1, m, s)
        The m series that `observe` asked for, at `observation_times`. Their estimated errors are `observation_errors`.

    Examples
    --------
    >>> import tdbcur_wrap as tw, tdbcur_adapters
    >>> tw.solve_full(tdbcur_adapters.Sealed(lambda p, times: p["a"] * times), (0, 1), None, {"a": [1.0, 3.0]})
    Solution(2 times up to t=1, final=LowRank(n=1, s=2, rank=1))
    """

    def at(self, t: float) -> LowRank:
        """The ensemble at a kept time. Nothing is interpolated.

        Parameters
        ----------
        t : float
            One of the times in `t`.

        Returns
        -------
        LowRank

        Raises
        ------
        InputError
            If that time was not kept.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]})
        >>> sol.at(1).mean()
        array([2., 4.])
        """
        return self._state(real_number("t", t))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file that `load` and xarray read.

        Parameters
        ----------
        path : path
            A file that is there already is replaced whole, or kept.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]})
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sol.save(folder + "/result.nc")
        ...     tw.load(folder + "/result.nc").final.mean()
        array([2., 4.])
        """
        from tdbcur_wrap.results.files import write_solution  # HDF5 is slow to import

        write_solution(self, Path(path))

    def sobol(self, function: Function | str | None = None, t: float | None = None) -> Sobol:
        """Sobol indices: the share of the variance that is due to each parameter.

        The samples must be those of `draw(..., design="saltelli")`, or of the same design from another library.

        Parameters
        ----------
        function : callable or "observations", optional
            It takes one sample's state, and gives a number, an array or a dict of those. By default, the state itself.
            The indices of the "observations" have shape (steps + 1, m), or (m,) at a given time.
        t : float, optional
            A kept time. By default, the last.

        Returns
        -------
        Sobol
            `first[name]` and `total[name]` are in the shape or fields of the state, or of the function's result. A
            vector counts as one parameter. `first_interval[name]` and `total_interval[name]` are (low, high), at 95%.
            An index is NaN where the spread is within the solution's error.

        Raises
        ------
        InputError
            If the samples follow no such design or have unequal weights, or the function is not finite.

        Warns
        -----
        TdbCurWarning
            If samples were skipped, or the solution's error is over a tenth of the spread.

        Examples
        --------
        >>> from scipy import stats
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: times * (p["a"] + 2 * p["b"]))
        >>> samples = tw.draw({"a": stats.norm(), "b": stats.norm()}, 128, design="saltelli")
        >>> sol = tw.solve_full(solver, (0, 1), None, samples)
        >>> print(sol.sobol().total["b"].round(1))
        0.8
        """
        return self._sobol(function, t)

    def emulator(self, t: float | None = None) -> Emulator:
        """A function from new samples to their states, which never calls the solver.

        Parameters
        ----------
        t : float, optional
            A kept time. By default, the last.

        Returns
        -------
        Emulator
            `emulator(samples)` takes what `solve` does, and gives a `LowRank`. `emulator.error` is its relative error
            on samples that it was not fitted to, with the solution's own added.

        Raises
        ------
        InputError
            If there are fewer than five independent samples, or no parameter varies.

        Warns
        -----
        TdbCurWarning
            If the fit is poor, or the solution has no error estimate.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": np.linspace(1, 3, 9)})
        >>> sol.emulator()({"a": [1.1]}).sample(0).round(3)
        array([1.1, 2.2])
        """
        state = self._state(t)
        runs = self._course.columns[-1] if self.stats.method in ("regression", "sealed") else NO_INDICES
        emulator = Emulator(state, self.samples, self._design, runs)
        if np.isnan(self.error_estimates[self._states.index(state)]):
            warn("With witnesses=0 the solution's own error is unknown, so the emulator's error leaves it out.")
        return emulator

    def sampling_error(self, t: float | None = None) -> SamplingError:
        """The standard errors of the mean and the standard deviation that come of the number of samples.

        Each is a norm over the worst field, relative to that field's root mean square, as `tol` is. Where one is above
        the error estimate, more samples would help more than a tighter `tol`. The samples are taken to be random
        draws, so the error of a Latin hypercube, a Sobol sequence or a quadrature rule is overstated.

        Parameters
        ----------
        t : float, optional
            A kept time. By default, the last.

        Returns
        -------
        SamplingError
            The floats `mean` and `std`.

        Raises
        ------
        InputError
            If a weight is negative, or there is only one sample.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [3.0, 4.0]})
        >>> round(sol.sampling_error().mean, 3)
        0.141
        """
        return sampling_error(self._state(t), self._design)

    def to_xarray(self, coords: Any = None, *, quantiles: Any = None, sobol: bool = False) -> Any:
        """The statistics at every kept time, on your own coordinates.

        Parameters
        ----------
        coords : dict, optional
            Names and values: an array for each axis of the state, in order, or arrays in its own shape. With fields,
            either that, for those that it fits, or such a dict for each field.
        quantiles : array of shape (m,), optional
            Levels at which to add the quantiles.
        sobol : bool
            Whether to add the first and total Sobol indices.

        Returns
        -------
        xarray.Dataset
            `mean`, `std` and `error_estimate` over `time`; `quantile` over `level` too; `sobol_first` and `sobol_total`
            over `parameter`. With fields, `mean_NAME` and so on. Any `observations` are over `observation_time`,
            `series` and `sample`.

        Raises
        ------
        InputError
            If the coordinates do not fit the state, or xarray is not installed.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]})
        >>> sol.to_xarray({"x": [0.0, 0.5]})["mean"].sel(time=1, x=0.5).item()
        4.0
        """
        from tdbcur_wrap.results.export import to_dataset

        return to_dataset(self, coords, quantiles, sobol)

    def to_pandas(self) -> Any:
        """The observations as a table.

        Returns
        -------
        pandas.DataFrame
            A column for each series, and a row for each `time` and `sample`.

        Raises
        ------
        InputError
            If nothing was observed, or pandas is not installed.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]}, observe=[1])
        >>> sol.to_pandas().loc[1.0, "y[1]"].tolist()
        [2.0, 6.0]
        """
        return self._series.to_pandas()

    def save_mesh(
        self,
        path: str | os.PathLike[str],
        mesh: Any,
        t: float | None = None,
        *,
        quantiles: Any = None,
        sobol: bool = False,
    ) -> None:
        """Write the mean and the standard deviation on a mesh, for ParaView.

        Parameters
        ----------
        path : path
            A `.vtu` file.
        mesh : (points, cells), meshio.Mesh or path
            Points of shape (p, d) and a row of corners for each cell; or a file that meshio reads. A field
            has a value for each point, or else for each cell.
        t : float, optional
            A kept time. By default, the last.
        quantiles : array of shape (m,), optional
            Levels at which to add the quantiles.
        sobol : bool
            Whether to add the first and total Sobol indices.

        Raises
        ------
        InputError
            If no field fits the mesh, the file cannot be written, or meshio is not installed.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]})
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sol.save_mesh(folder + "/rod.vtu", ([0.0, 0.5], [[0, 1]]))
        """
        from tdbcur_wrap.results.export import write_mesh

        write_mesh(self, Path(path), mesh, t, quantiles, sobol)

    def save_csv(self, path: str | os.PathLike[str], quantities: Mapping[str, Any], t: float | None = None) -> None:
        """Write a line for each sample: its index, its parameters, any weight, and the quantities.

        Skipped samples have no line. A text that a spreadsheet would run or convert gets an apostrophe before it.

        Parameters
        ----------
        path : path
        quantities : dict
            For each name, a function of one sample's state that gives numbers or a text; or a row of `y0` flattened.
        t : float, optional
            A kept time. By default, the last.

        Raises
        ------
        InputError
            If two columns have one name, there are over 16,384 of them, or the file cannot be written.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]})
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sol.save_csv(folder + "/peaks.csv", {"peak": np.max})
        ...     print(Path(folder, "peaks.csv").read_text("utf-8-sig"), end="")
        "sample","a","peak"
        0,1.0,2.0
        1,3.0,6.0
        """
        write_table(Path(path), self._state(t), self.samples, quantities)

    def plot(
        self,
        kind: str = "spread",
        function: Function | None = None,
        t: float | None = None,
        *,
        coords: Any = None,
        mesh: Any = None,
    ) -> "Figure":
        """Draw the statistics of up to six fields, on a line, a grid or a flat mesh.

        Parameters
        ----------
        kind : {"spread", "bands", "sobol", "observations"}
            The mean and the standard deviation; quantiles over the kept times; the first and total Sobol indices; or a
            fan of quantiles for each observed series.
        function : callable, optional
            For "bands" and "sobol": a function of one sample's state, to draw in its place. Without one, the bands are
            those of each field's cell of greatest spread.
        t : float, optional
            A kept time. By default, the last.
        coords : dict, optional
            Names and values: an array for each axis of the state, in order, or arrays in its own shape. With fields,
            either that, for those that it fits, or such a dict for each field.
        mesh : (points, cells), meshio.Mesh or path, optional
            Points of shape (p, d) and a row of corners for each cell; or a file that meshio reads. A field
            has a value for each point, or else for each cell.

        Returns
        -------
        matplotlib.figure.Figure
            Its `savefig` writes a file.

        Raises
        ------
        InputError
            If the coordinates or the mesh do not fit the state, or the samples do not allow that statistic.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> sol = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]})
        >>> sol.plot().axes[0].get_title()
        'Mean at t = 1'
        """
        from tdbcur_wrap.results.plots import plot  # Matplotlib is slow to import

        return plot(self, kind, function, t, coords, mesh)

    def __repr__(self) -> str:
        return f"Solution({len(self.t)} times up to t={self.t[-1]:g}, final={self.final!r})"
