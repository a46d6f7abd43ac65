"""Compile a function when it is first called, and keep the machine code on disk."""

import hashlib
import os
import sys
import tempfile
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# The loop of a graph: (arena, constants, table, its length, sources, weights, numbers to a row, out).
LOOP = "void(CPointer(f8), CPointer(f8), CPointer(i4), intp, CPointer(i4), CPointer(f8), intp, CPointer(f8))"

# For the functions that only compiled code calls. Leaving out their wrappers shortens the compiling.
_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_INNER)
helper: Callable[[Callable[..., Any]], Any] = numba.njit(**_INNER)


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """In `signature`, `R1` to `R3` are C-ordered arrays of doubles that may be read-only."""
    for dimensions in 1, 2, 3:
        signature = signature.replace(f"R{dimensions}", f"Array(f8, {dimensions}, 'C', readonly=True)")

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        made = cache(lambda: _kept(numba.njit, signature, function))
        return lambda *arguments: made()(*arguments)

    return decorate


@cache
def loop_address(source: str) -> int:
    """Where the machine code is for the function `loop` in `source`, which may use the names in `lanes`."""
    from tdbcur_kernels import lanes

    name = "tdbcur_loop_" + hashlib.sha256((source + LOOP + _digest()).encode()).hexdigest()[:24]
    module: Any = types.ModuleType(name)
    sys.modules[name] = module  # Numba looks it up when it loads the machine code
    names = {key: value for key, value in vars(lanes).items() if key[0] != "_"}
    vars(module).update(names, intp=numba.intp, carray=numba.carray)
    exec(compile(source, _saved(name, source) or name, "exec"), vars(module))
    module.machine_code = _kept(numba.cfunc, LOOP, module.loop)
    return module.machine_code.address


def _kept(compiler: Any, signature: str, function: Callable[..., Any]) -> Any:
    """Numba notices a change to a function's own file only. So each version of this package has its own folder."""
    before = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(Path(before or _folder(), _digest()))
        return compiler(signature, cache=True, error_model="numpy")(function)
    except Exception:  # a damaged or unwritable cache; any other fault recurs below
        return compiler(signature, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = before


@cache
def _digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:16]


def _folder() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tdbcur-wrap")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def _saved(name: str, source: str) -> str | None:
    """A file that holds `source`, since Numba keeps only functions that have one. None if it cannot be written."""
    try:
        path = _folder() / f"{name}.py"
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                file.write(source)
            os.replace(file.name, path)
    except (OSError, RuntimeError):
        return None
    return str(path)
