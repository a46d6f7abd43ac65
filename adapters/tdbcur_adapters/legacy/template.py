"""Write a sample's values into an input file or a command. A value never changes the structure around it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\[\]]+?)\s*(?:\[(\d+)\])?\s*\}\}")
NAMELIST = re.compile(r"^\s*[&$]\w", re.MULTILINE)


def filled_file(template: str, values: Mapping[str, Any]) -> str:
    def replacement(match: re.Match[str]) -> str:
        text, is_text = _written(match, values)
        line = template[template.rfind("\n", 0, match.start()) + 1 : match.start()]
        quote = re.search(r"""['"]""", re.sub(r"""'[^']*'|"[^"]*\"""", "", line))
        special = (
            quote[0] + "\\" * (not NAMELIST.search(template))
            if quote
            else "=/,!&$'\" " * bool(NAMELIST.search(template))
        )
        if is_text and any(not letter.isprintable() or letter in special for letter in text):
            raise AdapterError(
                f"The text {text!r} of {match[1]!r} would change the structure of the input file. Leave out line "
                "breaks and the enclosing quote, and in a namelist put the placeholder in quotes."
            )
        return text

    return PLACEHOLDER.sub(replacement, template)


def filled_argument(template: str, values: Mapping[str, Any]) -> list[str]:
    """A placeholder for an array that stands alone gives one argument for each number."""

    def replacement(match: re.Match[str]) -> str:
        text, is_text = _written(match, values)
        if is_text and ("\0" in text or (match.start() == 0 and text.startswith("-"))):
            raise AdapterError(
                f"The text {text!r} of {match[1]!r} could be read as an option. Write --name={match[0]}."
            )
        return text

    alone, filled = PLACEHOLDER.fullmatch(template), PLACEHOLDER.sub(replacement, template)
    return filled.split() if alone and not _written(alone, values)[1] else [filled]


def _written(match: re.Match[str], values: Mapping[str, Any]) -> tuple[str, bool]:
    """The value as text, with every digit; and whether it was text already."""
    name, index = match.groups()
    if name not in values:
        raise AdapterError(f"The template uses {match[0]}, but the names are {', '.join(map(repr, values))}. Use one.")
    array = np.ravel(values[name])
    if index and int(index) >= len(array):
        raise AdapterError(f"The template uses {match[0]}, but {name!r} has {len(array)} values. Count from 0.")
    return " ".join(map(_number, array[[int(index)]].tolist() if index else array.tolist())), array.dtype.kind == "U"


def _number(value: Any) -> str:
    if isinstance(value, complex):
        return f"({value.real!r},{value.imag!r})"
    return str(value).lower() if isinstance(value, bool) else str(value)
