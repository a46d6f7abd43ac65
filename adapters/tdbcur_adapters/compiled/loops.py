"""Compile the source of a loop, and keep the machine code on disk."""

import hashlib
import math
import os
import sys
import tempfile
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path

from tdbcur_adapters.errors import AdapterError

SWITCH = "TDBCUR_COMPILE"
# A graph is compiled once NumPy has computed this many of its entries, which takes about as long as compiling does.
PATIENCE = {"auto": 5e7, "always": 0, "never": math.inf}
TYPES = "void(f8[::1], f8[::1], i4[:, ::1], i4[::1], f8[::1], intp, f8[::1], intp)"


def patience() -> float:
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in PATIENCE:
        raise AdapterError(f"{SWITCH} is {choice!r}. Set it to one of {', '.join(PATIENCE)}.")
    return PATIENCE[choice]


def wanted() -> bool:
    return patience() < math.inf and available()


@cache
def available() -> bool:
    try:
        import numba
    except ImportError:
        return False
    return not numba.config.DISABLE_JIT


@cache
def compiled(source: str, signature: str = TYPES) -> Callable[..., None]:
    import numba

    from tdbcur_adapters.compiled import lanes

    name = (
        "tdbcur_loop_"
        + hashlib.sha256((source + signature).encode() + Path(lanes.__file__).read_bytes()).hexdigest()[:24]
    )
    path = _saved(name, source)
    module = sys.modules[name] = types.ModuleType(name)  # Numba looks it up when it loads the machine code
    vars(module).update({key: value for key, value in vars(lanes).items() if key[0] != "_"}, uintp=numba.uintp)
    exec(compile(source, path or name, "exec"), vars(module))
    if path:
        try:
            return numba.njit(signature, cache=True)(module.loop)
        except Exception:  # a damaged or unwritable cache; any other fault recurs below
            pass
    return numba.njit(signature)(module.loop)


def _saved(name: str, source: str) -> str | None:
    """A file that holds `source`, beside which Numba keeps its cache. None if it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tdbcur-wrap")
        path = folder / f"{name}.py"
        if not path.exists():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as file:
                file.write(source)
            os.replace(file.name, path)
    except (OSError, RuntimeError):
        return None
    return str(path)
