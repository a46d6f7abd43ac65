"""Turn SALib's description of parameters, as a file or as its `problem` dict, into distributions for `draw`."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.tables.cells import is_number, number
from tdbcur_wrap.tables.files import as_text, opened
from tdbcur_wrap.tables.header import find_delimiter, is_comment, trimmed

MOST_PARAMETERS = 10_000
# What SALib's "bounds" are for each distribution.
ARGUMENTS = {
    "unif": "the lower and a higher upper bound",
    "logunif": "a positive lower and a higher upper bound",
    "norm": "the mean and a positive standard deviation",
    "lognorm": "the mean and a positive standard deviation of the logarithm",
    "truncnorm": "the two bounds, the mean and the standard deviation",
    "triang": "the bounds (or the upper alone, from 0) and the peak's place between them, from 0 to 1",
    "weibull": "a positive shape and scale, and perhaps a location",
}
FORM = "Write a name and two numbers on each line, then perhaps a group and a distribution, as in: k 0.5 2 NA unif"

# The distributions, and the group of each parameter that has one.
Described = tuple[dict[str, Any], dict[str, str]]


def is_problem(given: Mapping[Any, Any]) -> bool:
    return {"names", "bounds"} <= set(given) and not any(hasattr(each, "ppf") for each in given.values())


def from_problem(problem: Mapping[str, Any]) -> Described:
    names = list(problem["names"])
    groups, kinds = problem.get("groups"), problem.get("dists")
    lists = (
        names,
        problem["bounds"],
        names if groups is None else groups,
        ["unif"] * len(names) if kinds is None else kinds,
    )
    if any(len(each) != len(names) for each in lists):
        raise InputError("The SALib problem's names, bounds, groups and dists differ in length. Give one of each.")
    return _described([("The SALib problem", *row) for row in zip(*lists, strict=True)])


def read_parameters(path: Path) -> Described:
    with opened(path, "distributions") as file:
        text, records = as_text(file, str(path)), []
        for line, record in text.records():
            if not is_comment(record):
                records.append((line, record))
            if len(records) > MOST_PARAMETERS:
                raise InputError(f"{path} has over {MOST_PARAMETERS:,} lines. Give SALib's parameter file. {FORM}")
    if not records:
        raise InputError(f"{path} names no parameter. {FORM}")
    delimiter, rows = find_delimiter([record for _, record in records[-25:]]), []
    for line, record in records:
        cells = trimmed(text.split(record, delimiter, line))
        if line == records[0][0] and [cell.lower()[:3] for cell in cells[1:3]] in (["low", "upp"], ["min", "max"]):
            continue
        numbers = [is_number(cell) for cell in cells[:3]]
        if numbers != [False, True, True] or len(cells) > 5 or not cells[0]:
            raise InputError(f"{text.at(line)} is {record[:60]!r}. {FORM}")
        name, low, high, group, kind = cells + [""] * (5 - len(cells))
        if not kind and (group in ARGUMENTS or (is_number(group) and not group.isdigit())):
            raise InputError(f"{text.at(line)} has {group!r} in the place of the group. {FORM}")
        try:
            bounds = [number(low, delimiter), number(high, delimiter)]
        except ValueError as error:
            raise InputError(f"{text.at(line)}: {error}") from None
        rows.append((text.at(line), name, bounds, name if group in ("", "NA") else group, kind or "unif"))
    return _described(rows)


def _described(rows: Sequence[tuple[str, str, Any, Any, str]]) -> Described:
    distributions, groups = {}, {}
    for where, name, bounds, group, kind in rows:
        if name in distributions:
            raise InputError(f"{where} names {name!r} a second time. Give each parameter once.")
        if kind not in ARGUMENTS:
            raise InputError(
                f"{where}: {name!r} has the distribution {kind!r}.{suggest(kind, ARGUMENTS)} "
                f"Give one of {', '.join(ARGUMENTS)}."
            )
        try:
            distributions[name], groups[name] = _distribution(kind, *map(float, bounds)), str(group)
            usable = math.isfinite(distributions[name].ppf(0.5))
        except (TypeError, ValueError, ArithmeticError):
            usable = False
        if not usable:
            raise InputError(f"{where}: {name!r} has the numbers {bounds}. For {kind}, give {ARGUMENTS[kind]}.")
    return distributions, groups


def _distribution(kind: str, *arguments: float) -> Any:
    from scipy import stats  # slow to import

    match kind, arguments:
        case "unif", (low, high):
            return stats.uniform(low, high - low)
        case "logunif", (low, high):
            return stats.loguniform(low, high)
        case "norm", (mean, std):
            return stats.norm(mean, std)
        case "lognorm", (mean, std):
            return stats.lognorm(std, scale=math.exp(mean))
        case "truncnorm", (low, high, mean, std):
            return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
        case "triang", (high, peak):
            return stats.triang(peak, 0, high)
        case "triang", (low, high, peak):
            return stats.triang(peak, low, high - low)
        case "weibull", (shape, scale, *location) if len(location) < 2:
            return stats.weibull_min(shape, sum(location), scale)
    raise ValueError(kind)
