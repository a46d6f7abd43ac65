"""Where runs and figures go, and the published points."""

import csv
import functools
import hashlib
import os
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

HERE = Path(__file__).parent
FIGURES = HERE.parent.parent / "docs" / "paper"
# Names a folder in which finished runs are kept, so that an interrupted command carries on.
KEEP = "TDBCUR_KEEP_RUNS"

P = ParamSpec("P")
T = TypeVar("T")


def once(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` once for each set of arguments, and say how long it took."""
    done: dict[str, T] = {}

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}{arguments}{options or ''}"
        path = Path(os.environ[KEEP], hashlib.sha256(name.encode()).hexdigest()[:16]) if KEEP in os.environ else None
        if name not in done and path and path.exists():
            done[name] = pickle.loads(path.read_bytes())
        if name not in done:
            start = time.perf_counter()
            done[name] = function(*arguments, **options)
            print(f"  {name}: {time.perf_counter() - start:.0f} s", flush=True)
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.with_suffix(".part").write_bytes(pickle.dumps(done[name]))
                path.with_suffix(".part").replace(path)
        return done[name]

    return run


def published(table: str, x: str, y: str, **where: Any) -> tuple[list[float], list[float]]:
    """Two columns of the rows that match `where`. A run that diverged has an infinite value."""
    with (HERE / "published" / f"{table}.csv").open() as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if all(row[key] and type(value)(row[key]) == value for key, value in where.items())
        ]
    return [float(row[x]) for row in rows], [float(row[y].replace("diverged", "inf")) for row in rows]
