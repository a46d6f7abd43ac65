"""How the adapters warn, and how an error gets past the user's own code."""

import sys
import traceback
import warnings
from itertools import takewhile
from typing import NoReturn

from tdbcur_wrap import InputError, TdbCurError, TdbCurWarning


class Escape(TdbCurError):
    """Carries an `InputError` up through the user's function, to the adapter that called it.

    An `InputError` is a `ValueError`. The user's code or a library may catch those and go on in another way, and the
    recording would then differ from what the function does with real arrays.
    """

    def reraise(self) -> NoReturn:
        error: InputError = self.args[0]
        raise error.with_traceback(self.__traceback__) from error.__cause__


def warn(message: str) -> None:
    """Warn at the line that called the framework or an adapter."""
    frames = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(sys._getframe()))
    depth = sum(1 for _ in takewhile(lambda name: name.startswith(("tdbcur_wrap.", "tdbcur_adapters.")), frames))
    warnings.warn(message, TdbCurWarning, stacklevel=depth + 1)
