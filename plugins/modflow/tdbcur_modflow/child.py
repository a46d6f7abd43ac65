"""The process that holds `libmf6`, which has global state and stops its process at any error.

It runs as a script in the scratch folder. Each request is a list of calls of `Served`, and the reply is their results.
"""

import contextlib
import os
import pickle
import queue
import shutil
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

PREFIX = "tdbcur-modflow-"  # of the scratch folders
PATIENCE = 0.1  # seconds between looks at the folder


class Served:
    def __init__(self, path: str) -> None:
        from xmipy import XmiWrapper

        self._mf6 = XmiWrapper(path)
        self._names: set[str] = set()

    def begin(self) -> None:
        self._mf6.initialize()
        self._names = set(self._mf6.get_input_var_names())

    def call(self, name: str, *arguments: Any) -> Any:
        return getattr(self._mf6, name)(*arguments)

    def get(self, *names: str) -> list[Any]:
        """None for a variable that this simulation lacks."""
        return [self._value(name) if name in self._names else None for name in names]

    def put(self, name: str, values: Any, where: Any = None) -> None:
        """An array may be longer than `values`, as a package's is when a period has few entries."""
        array = self._mf6.get_value_ptr(name)
        array[where if where is not None else slice(np.size(values) if np.ndim(values) else None)] = values

    def iterate(self) -> bool:
        """Whether the outer iterations converge."""
        return any(self._mf6.solve(1) for _ in range(self._mf6.get_value("SLN_1/MXITER")[0]))

    def residual(self) -> tuple[Any, Any, Any]:
        """The heads at which the matrix was last formed; A h − b there; and the size of each row of A."""
        entries, starts, columns, rhs, heads = (
            self._mf6.get_value_ptr(f"SLN_1/{name}") for name in ("AMAT", "IA", "JA", "RHS", "XTEMP")
        )
        sums = (np.add.reduceat(each, starts[:-1] - 1) for each in (entries * heads[columns - 1], np.abs(entries)))
        return heads, next(sums) - rhs, next(sums)

    def _value(self, name: str) -> Any:
        if self._mf6.get_var_rank(name) and not np.prod(shape := self._mf6.get_var_shape(name)):
            return np.empty(shape)
        return self._mf6.get_value(name)


def _end(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):  # the run's folder goes with the last of its children
        if folder.parent.name.startswith(PREFIX):
            folder.parent.rmdir()
    os._exit(0)


def _listen(requests: "queue.Queue[Any]", folder: Path) -> None:
    """The pipe closes however the parent ends, and this process then ends too, even in the middle of a solve."""
    try:
        with open(os.dup(0), "rb") as pipe:  # not sys.stdin, whose lock would stall the interpreter's exit
            while True:
                requests.put(pickle.load(pipe))
    finally:
        _end(folder)


def main(path: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    requests: queue.Queue[Any] = queue.Queue()
    with open(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # what MODFLOW prints goes to the log
        threading.Thread(target=_listen, args=(requests, folder := Path.cwd()), daemon=True).start()
        served = Served(path)
        while folder.exists():  # a worker may outlast the run, which then removes the folder
            with contextlib.suppress(queue.Empty):
                pickle.dump([getattr(served, name)(*rest) for name, *rest in requests.get(timeout=PATIENCE)], replies)
                replies.flush()
        _end(folder)


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except Exception as error:
        sys.exit(f"ERROR REPORT: {error}")
