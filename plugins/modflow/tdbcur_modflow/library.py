"""Find `libmf6`, and run it in a child process on a scratch copy of the simulation."""

import contextlib
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tdbcur_modflow.child import PREFIX
from tdbcur_modflow.files import InputFiles
from tdbcur_wrap import InputError

NAMES = "libmf6.so", "libmf6.dylib", "libmf6.dll"
INSTALL = (
    "Install it with `micromamba install -c conda-forge modflow6` (or conda), and put mf6 on the PATH; or give the "
    "library's path as library=, or in the environment variable LIBMF6."
)
LOG = "tdbcur-console.log"
# The library leaks a little with each simulation, so a process serves only this many. A new one takes about 0.2 s.
SIMULATIONS_PER_PROCESS = 200
NOT_CONVERGED = re.compile(r"^.*(?:FAILED TO MEET SOLVER CONV|did not converge).*$", re.MULTILINE)
REPORT = re.compile(r"(?:ERROR REPORT:|Fortran runtime error:|Program received signal).*", re.DOTALL)
QUOTED = 1200  # characters

Request = tuple[Any, ...]  # the name of a method of `child.Served`, and its arguments


def find_library(given: str | os.PathLike[str] | None) -> Path:
    """`given` is the library or a folder. Otherwise it is sought beside `mf6`, and in this Python's environment."""
    if given := given or os.environ.get("LIBMF6"):
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"library is {given!r:.60}. Give the path of libmf6.")
        if (path := Path(given).expanduser()).is_file():
            return path.resolve()
        folders, lacking = [path, path / "lib", path / "bin"], f"There is no libmf6 at {path}."
    else:
        program = shutil.which("mf6")
        beside = [Path(program).parent, Path(program).resolve().parent] if program else []
        folders = [each for folder in beside for each in (folder, folder.parent / "lib")]
        folders += [Path(sys.prefix, each) for each in ("lib", "bin", "Library/bin")]
        lacking = "MODFLOW 6's library, libmf6, was not found" + (f" beside {program}." if program else ".")
    for path in (folder / name for folder in folders for name in NAMES):
        if path.is_file():
            return path.resolve()
    raise InputError(f"{lacking} {INSTALL}")


class Library:
    """The process starts when it is needed. `step` is the time step that has been begun, and None before `begin`.

    A failure is a `LinAlgError`, to which tdbcur-wrap adds the sample. Hold `lock` while calls belong together.
    """

    def __init__(self, path: Path, files: InputFiles, home: str | None = None) -> None:
        self.path, self.files, self.lock = path, files, threading.RLock()
        self.step: int | None = None
        self._end: Any = None
        self._home, self._owner, self._simulations, self._runs = home, 0, 0, 0
        _LIBRARIES.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self.path, self.files, self._home)

    @property
    def is_running(self) -> bool:
        """A fork must not use its parent's child."""
        return bool(self._end) and self._owner == os.getpid() and self._folder.exists()

    @contextlib.contextmanager
    def for_a_run(self) -> Iterator[None]:
        """Workers' copies on this machine have their folders inside the run's, so they all end with it."""
        with self.lock:
            self._home, self._runs = self._home if self._runs else tempfile.mkdtemp(prefix=PREFIX), self._runs + 1
        try:
            yield
        finally:
            with self.lock:
                self._runs -= 1
                if not self._runs and (home := self._home):
                    for each in [each for each in _LIBRARIES if each._home == home]:
                        each.close()
                    shutil.rmtree(home, ignore_errors=True)

    def begin(self, changed: Mapping[str, bytes] | None = None) -> None:
        """Start the simulation afresh, with these files in place of the user's."""
        if self.is_running and self._simulations < SIMULATIONS_PER_PROCESS:
            self.do(("call", "finalize"))
        else:
            self._start()
        for name, text in (changed or {}).items():
            (self._folder / name).write_bytes(text)
        self._simulations += 1
        self.do(("begin",))
        self.step = -1

    def advance(self) -> None:
        """Read the input of the next time step."""
        assert self.step is not None
        self.do(("call", "prepare_time_step", 0.0))
        self.step += 1

    def do(self, *requests: Request) -> list[Any]:
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(requests, self._process.stdin)
            self._process.stdin.flush()
            return list(pickle.load(self._process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            message = self._last_words()
        except BaseException:  # the replies would be out of step
            self.close()
            raise
        self.close()
        raise np.linalg.LinAlgError(message)

    def get(self, path: str, names: str) -> dict[str, Any]:
        """The variables with these names, which blanks separate, by their names in lower case."""
        (values,) = self.do(("get", *(f"{path}/{name}".upper() for name in names.split())))
        return dict(zip(names.lower().split(), values, strict=True))

    def not_converged(self) -> NoReturn:
        """MODFLOW writes its message when the step ends, and its listings are complete when the simulation does."""
        self.do(("call", "finalize_time_step"), ("call", "finalize"))
        texts = map(self._read, sorted({*map(str, self._folder.rglob("*.lst")), *self.files.listings}))
        lines = dict.fromkeys(line.strip(" *\r") for text in texts for line in NOT_CONVERGED.findall(text))
        self.close()
        raise np.linalg.LinAlgError(f"MODFLOW 6 did not converge. It says: {'; '.join(lines)[:QUOTED] or 'nothing'}")

    def close(self) -> None:
        if self._end:
            self._end()
        self._end = self.step = None

    def _start(self) -> None:
        self.close()
        self._folder = Path(
            tempfile.mkdtemp(prefix=PREFIX, dir=self._home if os.path.isdir(self._home or "") else None)
        )
        try:
            for name in {*self.files.contents, *self.files.outputs}:
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            for name, text in self.files.contents.items():
                (self._folder / name).write_bytes(text)
            paths = os.pathsep.join(os.path.abspath(each) for each in sys.path)
            with open(self._folder / LOG, "wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", Path(__file__).with_name("child.py"), self.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    cwd=self._folder,
                    env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
                )
        except BaseException:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise
        self._owner, self._simulations = os.getpid(), 0
        self._end = weakref.finalize(self, _stop, self._process, self._folder, self._owner)

    def _last_words(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        console, listing = self._read(LOG), self._read("mfsim.lst")
        report = REPORT.search(listing) or REPORT.search(console)
        said = " ".join((report[0] if report else console[-QUOTED:]).split())[:QUOTED] or "nothing"
        if (status := self._process.returncode or 0) < 0:
            return f"MODFLOW 6 was ended by a signal ({signal.strsignal(-status)})" + f": {said}" * bool(report)
        return f"MODFLOW 6 stopped. It says: {said}"

    def _read(self, name: str) -> str:
        try:
            return (self._folder / name).read_text(errors="replace")
        except OSError:
            return ""


_LIBRARIES: "weakref.WeakSet[Library]" = weakref.WeakSet()


def _stop(process: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        process.kill()
        with contextlib.suppress(OSError), process:  # which closes the pipes, and waits
            pass
        shutil.rmtree(folder, ignore_errors=True)
