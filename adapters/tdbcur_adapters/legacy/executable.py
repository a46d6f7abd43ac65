"""Make a whole run from a program, its input files and a reader of its output."""

import contextlib
import os
import shlex
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import listed, mapping, positive, texts, whole
from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.case import Case
from tdbcur_adapters.legacy.job import ProgramRun, RunRecipe
from tdbcur_adapters.legacy.kept import FOLDER, KeptRun, version
from tdbcur_adapters.legacy.process import run_program, tail, verdict
from tdbcur_adapters.legacy.readers import Reader
from tdbcur_adapters.legacy.template import refuse_lookalikes
from tdbcur_adapters.legacy.values import Derived, Values, padded, rounded
from tdbcur_wrap import InputError, TdbCurError

File = str | os.PathLike[str]
# Once this many runs agree on the size of the output, one that differs is at fault, even if it is the larger.
AGREEING_RUNS = 3
# Two runs on the same numbers may differ by this share, as when threads add in another order.
ROUND_OFF = 1e-6


class Executable:
    """A function `(params, times)` for `Sealed`, which runs a program in a new folder and reads its output.

    `{{nu}}`, `{{xi[0]}}` and `{{k:10.3e}}` in the command, the templates and the files' names stand for parameters,
    constants and derived values. `{{times}}`, `{{time_count}}` and `{{t_end}}` give the times. A finished run is kept,
    and is not repeated while its program and its inputs stay the same.

    Parameters
    ----------
    command : str or sequence of str
        A list of words, or text to split into them. There is no shell.
    template : path, optional
        An input file with placeholders.
    input, output : str, optional
        The names, within the run's folder, of the filled `template` and of the file to read. By default they are
        the standard input and output.
    case : path, optional
        A folder that is copied for each run, with its subfolders.
    templates : sequence of str, optional
        Names or patterns of the files in `case` to fill. By default, every text file that has a placeholder.
    ignore : sequence of str
        Names or patterns of files in `case` that are not copied, and whose changes do not matter.
    files : sequence of path
        Other files to copy into the run's folder.
    constants : mapping, optional
        More values for the placeholders, such as the grid's size.
    derived : mapping of str to callable, optional
        More values, each a function of one sample's parameters.
    arrays : mapping, optional
        For each file to write, the name of its value; or a mapping of `name` and any of `format`, `order`, `dtype`,
        `spec`, `per_line` and `coarsen`.
    format : {"text", "npy", "raw", "fortran", "netcdf", "hdf5", "modflow"} or callable
        The output's format, or a function of its path that returns the states.
    shape : int or sequence of int, optional
        The shape of one state. It is needed where the file does not show it, and it exposes a short output.
    order : {"C", "F"}
        Whether a state's last or first index varies fastest in the file.
    dtype : data type, optional
        The type of binary output: float64 by default. ">f8" is big-endian.
    skip : int
        The lines of text, bytes of a raw file, or Fortran records to pass over.
    columns : int or str, or a sequence of them, optional
        The columns of text to keep: counted from 0, or by their headings.
    width : int or sequence of int, optional
        The width of every column of text, or of each, where numbers may touch.
    header : int or mapping, optional
        What comes before the values of each binary record: a count of bytes, or its entries' names and types.
    fields : sequence of str, optional
        Names for several fields: in turn at each time, one in each of `columns`, or the file's own variables.
    variable : str, optional
        The one variable to read from NetCDF, HDF5, MODFLOW, GRDECL or GSLIB output.
    time : int or str, optional
        The axis of the output along which time runs, taken in order. Or the variable, or the entry of `header`,
        that holds the times, from which those asked for are picked.
    missing : float, optional
        The value for cells that text, NetCDF, HDF5 or MODFLOW output marks as empty. By default they are an error. It
        also replaces a well-known marker that the file does not declare, such as -9999. NaN keeps cells that are
        empty in every run out of the fit and the statistics.
    failure, success : str or sequence of str, optional
        Text that marks a failed run, or that a good run must print, in the standard output or error or in `log`.
    log : str, optional
        The name of the program's own log file.
    retries : int
        How many more times a failed run is tried.
    timeout : float
        The seconds allowed for one try.
    folder : path
        Where runs are kept.

    Raises
    ------
    InputError
        If an argument cannot be used. A call raises it if a template or a sample's value cannot.
    TdbCurError
        From a call, if the program fails, hangs or leaves output that cannot be read. It gives the command, the run's
        folder and the end of its logs.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as runs:
    ...     Executable(["echo", "{{nu:.2f}}", "{{t_end}}"], folder=runs)({"nu": 1 / 3}, [2.0])
    array([[0.33, 2.  ]])
    """

    def __init__(
        self,
        command: File | Sequence[File],
        template: File | None = None,
        *,
        input: str | None = None,
        output: str | None = None,
        case: File | None = None,
        templates: Sequence[str] | None = None,
        ignore: Sequence[str] = (),
        files: Sequence[File] = (),
        constants: Mapping[str, Any] | None = None,
        derived: Derived | None = None,
        arrays: Mapping[str, str | Mapping[str, Any]] | None = None,
        format: str | Callable[[Path], Any] = "text",
        shape: int | Sequence[int] | None = None,
        order: str = "C",
        dtype: Any = None,
        skip: int = 0,
        columns: int | str | Sequence[int | str] | None = None,
        width: int | Sequence[int] | None = None,
        header: int | Mapping[str, Any] | None = None,
        fields: Sequence[str] | None = None,
        variable: str | None = None,
        time: int | str | None = None,
        missing: float | None = None,
        failure: str | Sequence[str] = (),
        success: str | Sequence[str] = (),
        log: str | None = None,
        retries: int = 0,
        timeout: float = 3600,
        folder: File = FOLDER,
    ) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"folder is {folder!r:.80}. Give the path of a folder for the runs.")
        self._folder = Path(folder).absolute()
        if case is None and listed(templates) + listed(ignore):
            raise InputError("templates and ignore name files within a case. Give case=, the folder to copy.")
        filled = None if templates is None else texts("templates", templates)
        self._recipe = RunRecipe(
            command,
            template,
            (input, output, log),
            listed(files),
            None if case is None else Case(case, filled, texts("ignore", ignore), self._folder),
            mapping("arrays", arrays),
            self._folder,
        )
        self._constants, self._derived = mapping("constants", constants), mapping("derived", derived)
        if not all(map(callable, self._derived.values())):
            raise InputError("derived holds something that is not a function. Give fixed values as constants.")
        self._marks = texts("failure", failure), texts("success", success)
        self._tries, self._timeout = 1 + whole("retries", retries, 0), positive("timeout", timeout)
        options = shape, order, dtype, skip, columns, width, header, fields, variable, time, missing
        self._read = format if callable(format) else Reader(format, *options)
        self._warned_of: set[str] = set()

    def __call__(self, params: Mapping[str, Any], times: Array) -> Any:
        """One sample's states at `times`: an array with time first, or a dict of them."""
        return self._states(params, times)[0]

    def _states(
        self,
        params: Mapping[str, Any],
        times: Array,
        fault_of: Callable[[Any], str] = lambda states: "",
        spell: Callable[[float], str] = repr,
    ) -> tuple[Any, ProgramRun, KeptRun]:
        """The states, from a kept run if one serves. `fault_of` may find fault with states that could be read."""
        times = np.asarray(times, float)
        values = Values(params, times, self._constants, self._derived, spell)
        with _naming_the_file():
            job = self._recipe.job(values)
            if unused := [name for name in params if name not in values.used and name not in self._warned_of]:
                refuse_lookalikes(unused, self._recipe.sources())
            states, place = self._kept(job, times, fault_of) or self._made(job, times, fault_of)
        if unused:
            self._warned_of.update(unused)
            warn(
                f"The parameter {' and '.join(map(repr, unused))} is in no placeholder or array, so it has no effect "
                f"on {Path(job.command[0]).name}. If it should have, write {{{{{unused[0]}}}}} in a template."
            )
        return states, job, place

    def _kept(self, job: ProgramRun, times: Array, fault_of: Callable[[Any], str]) -> tuple[Any, KeptRun] | None:
        for place in job.places:
            if place.is_whole():
                with contextlib.suppress(_Failed):
                    if not verdict(place.folder, job.log, *self._marks):
                        return self._output(job, place, times, fault_of), place
        return None

    def _made(self, job: ProgramRun, times: Array, fault_of: Callable[[Any], str]) -> tuple[Any, KeptRun]:
        place, left = job.places[0], self._tries
        while True:
            try:
                self._run(job, place)
                return self._output(job, place, times, fault_of), place
            except _Failed as failed:
                if not (left := left - 1):
                    tries = f" That was the last of {self._tries} tries." * (self._tries > 1)
                    raise _error(job, f"{failed.fault}.{tries}", failed.folder) from failed.__cause__

    def _run(self, job: ProgramRun, place: KeptRun) -> None:
        """Run in a new folder, which moves to `place` only if the program succeeds."""
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="unfinished-", dir=self._folder))
        job.lay_out(folder)
        before = {name: version(path) for name, path in place.outside().items()}
        fault = run_program(job.command, folder, folder / job.stdin if job.stdin else None, self._timeout)
        fault = fault or verdict(folder, job.log, *self._marks)
        if not fault and not ((output := folder / job.output).is_file() and output.stat().st_size):
            fault = f"ended with exit code 0, but wrote nothing to {job.output}"
        if fault:
            raise _Failed(fault, folder)
        place.forget()
        place.keep(folder, job.command, before)

    def _output(self, job: ProgramRun, place: KeptRun, times: Array, fault_of: Callable[[Any], str]) -> Any:
        """A run that cannot be read stays kept, since the fault may lie with the reader's options."""
        try:
            path = place.folder / job.output
            states = self._read(path, times) if isinstance(self._read, Reader) else self._read(path)
        except MemoryError:
            raise
        except Exception as error:
            ours = isinstance(error, InputError)
            cause = str(error).removesuffix(".") if ours else f"reading {job.output} raised {error!r}"
            raise _Failed(f"ended with exit code 0, but {cause}", place.folder) from None if ours else error
        if fault := fault_of(states):
            place.forget()
            raise _Failed(f"ended with exit code 0, but {fault}", place.folder)
        return states


class OnOneGrid:
    """A program whose runs must all give states of one size, which exposes half an output where no shape is given."""

    def __init__(self, program: Executable) -> None:
        self._program = program
        self._seen: dict[bytes, tuple[int, dict[Path, tuple[ProgramRun, KeptRun]]]] = {}

    def __call__(self, params: Mapping[str, Any], times: Array) -> Any:
        usual, earlier = self._seen.get(times.tobytes(), (0, {}))

        def fault_of(states: Any) -> str:
            size = _flat(states).size
            return _short(size, usual) if size < usual or (size > usual and len(earlier) >= AGREEING_RUNS) else ""

        states, job, place = self._program._states(params, times, fault_of)
        if (size := _flat(states).size) > usual and earlier:
            self._seen[times.tobytes()] = size, {place.folder: (job, place)}
            for job, place in earlier.values():  # noqa: B007
                place.forget()
            fault = f"ended with exit code 0 for an earlier sample, but {_short(usual, size)}. It will be run again."
            raise _error(job, fault, place.folder)
        if len(earlier) < AGREEING_RUNS:
            self._seen[times.tobytes()] = size, earlier | {place.folder: (job, place)}
        return states

    def check(self, params: Mapping[str, Any], times: Array) -> None:
        """Raise if the program reads only a part of a long number. The same numbers are written short and long."""
        try:
            short, first, _ = self._program._states(params, times, spell=rounded)
        except TdbCurError:  # the rounded values may not be valid ones
            return
        long, second, place = self._program._states(params, times, spell=padded)
        short, long = _flat(short), _flat(long)
        if first.written != second.written and (
            short.shape != long.shape or not np.abs(long - short).max() <= ROUND_OFF * np.abs(short).max()
        ):
            raise InputError(
                f"{shlex.join(second.command)} gives another result when zeros are added to its numbers, so it seems "
                "to read fields of a fixed width. Give each placeholder its field, as in {{k:10.3e}}. The input "
                f"that was misread is in {place.folder}."
            )


class _Failed(Exception):
    def __init__(self, fault: str, folder: Path) -> None:
        self.fault, self.folder = fault, folder


def _error(job: ProgramRun, fault: str, folder: Path) -> TdbCurError:
    return TdbCurError(f"{shlex.join(job.command)} {fault} Its folder is kept: {folder}{tail(folder, job.log)}")


def _short(size: int, usual: int) -> str:
    return f"gave {size:,} numbers where another run gave {usual:,}. Every sample needs a whole output on one grid"


def _flat(states: Any) -> Array:
    parts = list(states.values()) if isinstance(states, Mapping) else states
    if isinstance(parts, list | tuple) and parts and not np.isscalar(parts[0]):
        return np.concatenate([_flat(part) for part in parts])
    return np.ravel(parts)


@contextlib.contextmanager
def _naming_the_file() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        wrong_path = isinstance(error, FileNotFoundError | FileExistsError | NotADirectoryError | PermissionError)
        raise (InputError if wrong_path else TdbCurError)(
            f"Cannot use {error.filename or 'a file of the run'}: {error.strerror}. Check that it is there and may be "
            "used, make room, or give another folder=."
        ) from error
