"""The libraries that only some users need."""

import importlib
from typing import Any

from tdbcur_wrap.errors import InputError


def optional(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error with the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs {module}. Run pip install 'tdbcur-wrap[{extra}]'.") from None
