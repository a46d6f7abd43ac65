"""Make a whole run from a program, an input-file template and a reader."""

import hashlib
import json
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.grids import positive, whole
from tdbcur_adapters.legacy.process import STDERR, STDOUT, run_program, tail
from tdbcur_adapters.legacy.readers import FORMATS, Reader
from tdbcur_adapters.legacy.template import filled_argument, filled_file

RECORD, STDIN = "tdbcur-run.json", "stdin.txt"
FORMAT, FORMAT_VERSION = "tdbcur-wrap run", 1
File = str | os.PathLike[str]


class Executable:
    """A function `(params, times)` for `Sealed`, which runs a program. `docs/legacy.md` describes the arguments."""

    def __init__(
        self,
        command: File | Sequence[File],
        template: File | None = None,
        *,
        input: str | None = None,
        output: str | None = None,
        constants: Mapping[str, Any] | None = None,
        files: Sequence[File] = (),
        format: str | Callable[[Path], Any] = "text",
        shape: int | Sequence[int] | None = None,
        order: str = "C",
        dtype: Any = "float64",
        skip: int = 0,
        columns: int | Sequence[int] | None = None,
        fields: Sequence[str] | None = None,
        timeout: float = 3600,
        folder: File = "tdbcur-runs",
    ) -> None:
        self._input, self._output = _name("input", input or STDIN), _name("output", output or STDOUT)
        self._files = [_existing("A file in files", each) for each in ([files] if isinstance(files, str) else files)]
        names = [self._input, *{self._output, STDOUT, STDERR, RECORD}, *(each.name for each in self._files)]
        if len(set(names)) < len(names):
            raise AdapterError(
                f"A run's folder would hold {sorted(names)}. Give each its own name, so that no old output is read."
            )
        self._command, self._programs = self._resolved(command)
        # Bytes that are not UTF-8 pass through as they are.
        self._template = (
            None
            if template is None
            else _existing("template", template).read_bytes().decode("utf-8-sig", "surrogateescape")
        )
        if self._template and "\0" in self._template:
            raise AdapterError(f"The template {template} is in UTF-16, or is not text. Save it as UTF-8.")
        self._piped, self._constants = input is None, dict(constants or {})
        self._timeout, self._folder = positive("timeout", timeout), Path(folder).absolute()
        self._read = format if callable(format) else _reader(format, shape, order, dtype, skip, columns, fields)

    def __call__(self, params: Mapping[str, Any], times: Array) -> Any:
        times = np.asarray(times, float)
        own = {"times": times, "time_count": len(times), "t_end": times[-1]}
        for name in (self._constants.keys() | own.keys()) & params.keys():
            raise AdapterError(f"{name!r} is both a parameter and a constant or a name for the times. Rename one.")
        values = {**params, **own, **self._constants}
        command = [part for argument in self._command for part in filled_argument(argument, values)]
        text = filled_file(self._template or "", values).encode(errors="surrogateescape")
        digests = [_digest(each) for each in (*self._programs, *self._files)]
        named = [Path(each).name if Path(each) in self._programs else each for each in command]
        identity = json.dumps([named, digests, [each.name for each in self._files], self._input, self._output])
        kept = self._folder / hashlib.sha256(identity.encode() + text).hexdigest()[:32]
        try:
            if not self._is_whole(kept):
                self._run(command, text, kept)
            path = kept / self._output
            return self._read(path, len(times)) if isinstance(self._read, Reader) else self._read(path)
        except OSError as error:
            raise AdapterError(
                f"Cannot use {error.filename or kept}: {error.strerror}. Make room, or give another folder=."
            ) from error

    def _run(self, command: list[str], text: bytes, kept: Path) -> None:
        """Run in a new folder, which takes the name `kept` only once the run is whole."""
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="unfinished-", dir=self._folder))
        for each in self._files:
            shutil.copy(each, folder)
        if self._template is not None:
            (folder / self._input).parent.mkdir(parents=True, exist_ok=True)
            (folder / self._input).write_bytes(text)
        output = folder / self._output
        output.parent.mkdir(parents=True, exist_ok=True)
        stdin = folder / self._input if self._piped and self._template is not None else None
        fault = run_program(command, folder, stdin, self._timeout)
        if not fault and not (output.is_file() and output.stat().st_size):
            fault = f"ended with exit code 0, but wrote nothing to {self._output}"
        if fault:
            raise AdapterError(f"{shlex.join(command)} {fault}. Its folder is kept: {folder}{tail(folder)}")
        record = {"format": FORMAT, "format_version": FORMAT_VERSION, "command": command, "output": _digest(output)}
        (folder / RECORD).write_text(json.dumps(record))
        if not self._is_whole(kept):
            shutil.rmtree(kept, ignore_errors=True)
            try:
                folder.rename(kept)
            except OSError:
                if not self._is_whole(kept):  # otherwise another process has made the same run meanwhile
                    raise
        shutil.rmtree(folder, ignore_errors=True)

    def _is_whole(self, kept: Path) -> bool:
        try:
            record = json.loads((kept / RECORD).read_bytes())
            if record["format_version"] > FORMAT_VERSION:
                raise AdapterError(f"{kept} is from a newer release. Upgrade tdbcur-wrap, or give another folder=.")
            return bool(record["output"] == _digest(kept / self._output))
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def _resolved(self, command: Any) -> tuple[list[str], list[Path]]:
        """The command with whole paths, since it runs elsewhere; and the files in it, which identify the program."""
        if isinstance(command, str | os.PathLike):
            command = [command] if os.path.isfile(command) else shlex.split(os.fspath(command))
        program, *arguments = [str(each) for each in command] or [""]
        on_path, here = shutil.which(program), shutil.which(os.path.abspath(program))
        if on_path and here and not os.path.samefile(on_path, here):
            raise AdapterError(f"{program!r} is both {on_path} and {here}. Give one of those paths.")
        found = on_path or here
        if not found:
            raise AdapterError(
                f"There is no program {program!r}, or it may not be executed. Build it, and give its path."
            )
        own = {self._input, self._output, *(each.name for each in self._files)}
        paths = {
            each: Path(each).absolute()
            for each in arguments
            if os.path.normpath(each) not in own and os.path.isfile(each)
        }
        return [os.path.abspath(found), *(str(paths.get(each, each)) for each in arguments)], [
            Path(os.path.abspath(found)),
            *paths.values(),
        ]


def _reader(format: Any, shape: Any, order: Any, dtype: Any, skip: Any, columns: Any, fields: Any) -> Reader:
    if format not in FORMATS or order not in ("C", "F"):
        raise AdapterError(
            f"format is {format!r} and order is {order!r}. Give one of {', '.join(FORMATS)}, and C or F."
        )
    try:
        if (dtype := np.dtype(dtype)).kind not in "iufc":
            raise TypeError
    except TypeError:
        raise AdapterError(f"dtype is {dtype!r}. Give a type of number, such as 'float32' or '>f8'.") from None
    if fields is not None and (isinstance(fields, str) or len({str(name) for name in fields}) != len(fields)):
        raise AdapterError(f"fields is {fields!r}. Give a list of distinct names.")
    return Reader(
        format,
        None if shape is None else tuple(whole("A size in shape", size, 1) for size in np.atleast_1d(shape)),
        order,
        dtype,
        whole("skip", skip, 0),
        None if columns is None else tuple(whole("A column", column) for column in np.atleast_1d(columns)),
        tuple(map(str, fields)) if fields else None,
    )


def _name(what: str, name: Any) -> str:
    if not isinstance(name, str) or os.path.isabs(name) or ".." in Path(name).parts:
        raise AdapterError(
            f"{what} is {name!r}. Give a name within the run's own folder, so that runs never share a file."
        )
    return os.path.normpath(name)


def _existing(what: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        raise AdapterError(f"{what} is {path!r:.80}, which is not a file. Give the path of one.")
    return Path(path).absolute()


def _digest(path: Path) -> str:
    status = path.stat()
    return _hashed(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


@lru_cache(64)
def _hashed(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
