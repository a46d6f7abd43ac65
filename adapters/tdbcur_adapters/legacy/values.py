"""The values that one run's inputs may name, and how a number is spelt."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError

Derived = Mapping[str, Callable[[Mapping[str, Any]], Any]]
WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0*(\d*)", re.DOTALL)


class Values(Mapping[str, Any]):
    """Parameters, constants, the times and derived values. `used` holds the names that were asked for.

    `spell` writes a real number that has no format specification.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        times: Array,
        constants: Mapping[str, Any],
        derived: Derived,
        spell: Callable[[float], str] = repr,
    ) -> None:
        fixed = {"times": times, "time_count": len(times), "t_end": times[-1], **constants}
        for name in (fixed.keys() | derived.keys()) & params.keys() | fixed.keys() & derived.keys():
            raise InputError(
                f"{name!r} is more than one of a parameter, a constant, a derived value and a name for the times. "
                "Rename one."
            )
        self.params, self.constants, self.spell = params, constants, spell
        self.used: set[str] = set()
        self._known, self._pending = {**params, **fixed}, dict(derived)

    def __getitem__(self, name: str) -> Any:
        if name in self._pending:
            self._known[name] = self._pending.pop(name)(self)
        if name not in self._known:
            raise _Unknown(f"There is no value {name!r}. Use one of {', '.join(map(repr, self))}.")
        self.used.add(name)
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._pending

    def __iter__(self) -> Iterator[str]:
        return iter([*self._known, *self._pending])

    def __len__(self) -> int:
        return len(self._known) + len(self._pending)


class _Unknown(InputError, KeyError):
    __str__ = Exception.__str__


def is_text(values: Array) -> bool:
    return values.dtype.kind not in "biufc" and not all(isinstance(each, int | float) for each in values.flat)


def has_width(spec: str) -> bool:
    return bool(_width(spec))


def spelt(value: Any, spec: str, what: str, spell: Callable[[float], str] = repr) -> str:
    """One value as text. With no `spec`, a number has every digit."""
    if isinstance(value, complex):
        return f"({spelt(value.real, spec, what)},{spelt(value.imag, spec, what)})"
    if isinstance(value, bool) and not spec.endswith("d"):
        value = str(value).lower()
    if not spec:
        return spell(value) if isinstance(value, float) else str(value)
    if isinstance(value, float) and spec.endswith("d") and value.is_integer():
        value = int(value)
    try:
        text = format(value, spec)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} cannot hold {value!r}: {error}. Give one of Python's format specifications, such as 10.3e."
        ) from None
    if len(text) > (_width(spec) or len(text)) or (isinstance(value, str) and value not in text):
        raise InputError(f"{value!r} is too wide for {what}. Widen the field, or write fewer digits.")
    if isinstance(value, float) and value and not text.strip(" +-0.%"):
        warn(f"{what} rounds a value to zero. Write more digits, or an exponent.")
    return text


def rounded(value: float) -> str:
    """The value to three digits, in few characters."""
    return repr(float(f"{value:.3g}")) if np.isfinite(value) else repr(value)


def padded(value: float) -> str:
    """The number that `rounded` gives, with zeros to make it as long as the value is in full."""
    mantissa, letter, exponent = (short := rounded(value)).partition("e")
    missing = len(repr(value)) - len(short)
    if missing <= 0:
        return short
    return (mantissa if "." in mantissa else mantissa + ".").ljust(len(mantissa) + missing, "0") + letter + exponent


@functools.cache
def _width(spec: str) -> int:
    match = WIDTH.match(spec)
    return int(match[1] or 0) if match else 0
