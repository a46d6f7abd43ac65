"""Every wrapped function and method, called by position and by name with each argument of the library's signature."""

import importlib
import inspect
import itertools
import operator
import warnings
from functools import cache
from inspect import Parameter

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_adapters.traced.intercept import REPLACED
from tdbcur_adapters.traced.matrices import Matrix
from tdbcur_adapters.traced.solvers import SOLVERS
from tdbcur_adapters.traced.stand_ins import METHODS, RULES, StandIn

STATE = np.random.default_rng(0).uniform(-1, 1, (4, 4))
MASK = np.arange(16).reshape(4, 4) % 3 > 0
# Source text, in terms of the state `a`, a row `v` of it, and a positive definite matrix `S` that is made from it.
# The first that the library accepts is used.
REQUIRED = {
    "a A x x1 y m array arr ary f z val input in1 object prototype dst element c": ["a", "v", "a[None]"],
    "b B x2 v src values in2 other rhs": ["2 * a", "v", "1"],
    "arrays tup choicelist": ["[a, 2 * a]"],
    "blocks": ["[[sp.csr_array(a), None], [None, sp.csr_array(S)]]", "[sp.csr_array(a), sp.csr_array(S)]"],
    "mats": ["[a, S]"],
    "condition": ["a > 0"],
    "condlist": ["[a > 0.5, a > 0]"],
    "p fp fill_value diagonals": ["v", "a[0, 0]"],
    "xp": ["np.linspace(-0.5, 0.5, 4)"],
    "shape": ["(2, 8)", "(2, 4, 4)"],
    "pad_width shift repeats reps axis axis2 destination obj sigma value": ["1"],
    "axis1 source": ["0"],
    "indices": ["[1, 5]", "np.ones((4, 4), int)", "[1, 3]"],
    "indices_or_sections window_shape n size": ["2", "(2, 2)"],
    "dtype": ["np.float32"],
    "format": ["'csc'"],
    "weights": ["np.array([[1.0, 2, 4]] * 3)", "np.array([1.0, 2, 4])"],
    "data": ["a[:2]"],
    "diags": ["[0, 1]"],
    "l_and_u": ["(1, 1)"],
    "ab": ["np.stack([v, 9 + v, v])"],
    "c_or_cr": ["[4.0, 1, 0, 0]"],
    "lu_and_piv": ["scipy.linalg.lu_factor(S + np.triu(a))"],
    "c_and_lower": ["scipy.linalg.cho_factor(S)"],
    "cb_and_lower": ["(scipy.linalg.cholesky_banded(np.stack([v, 9 + v])), False)"],
}
OWN = {
    "bincount": {"x": ["[0, 2, 2, 1]"], "weights": ["v"]},
    "searchsorted": {"a": ["np.linspace(-1, 1, 4)"]},
    "einsum": {"operands": ["'ij,jk', a, S"]},
    "gradient": {"varargs": ["0.5"]},
    "transpose": {"axes": ["(1, 0)"]},
    "item": {"args": ["5"]},
    "reshape": {"shape": ["(2, 8)"]},
    "pad": {"mode": ["'wrap'"]},
    "spdiags": {"m": ["(4, 4)", "4"], "n": ["4"]},
    "solve_circulant": {"c": ["[4.0, 1, 0, 0]"]},
    "solveh_banded": {"ab": ["np.stack([5 + v, 19 + v])", "np.stack([19 + v, 5 + v])"]},
    "cholesky_banded": {"ab": ["9 + a[:1]"]},
    "interp": {"fp": ["[1.0, 4, 2, 3]"]},
    "spsolve_triangular": {"A": ["sp.csc_array(np.diag(3 + v))"]},
    "fftconvolve": {"in2": ["MASK * 1.0"]},
    "oaconvolve": {"in2": ["MASK * 1.0"]},
    "minres": {"shift": ["-2.0"]},
}
OPTIONAL = {
    "axis k offset offsets axis1 origin decimals ddof correction start prepend append initial left right min a_min "
    "cval fillvalue nan posinf neginf default trans ord radius x0": ["1", "0", "-1"],
    "axis2 max a_max baxis": ["0", "0.5"],
    "n edge_order ndmin dx period truncate size minlength rtol atol": ["3", "2"],
    "out output": ["np.zeros_like(RESULT)"],
    "dtype": ["np.float32", "complex"],
    "order": ["'F'", "1"],
    "where": ["MASK"],
    "mode": ["'wrap'", "'same'"],
    "axes": ["(1, 0)", "1"],
    "shape s": ["(4, 4)", "(5, 5)"],
    "norm": ["'ortho'"],
    "side": ["'right'"],
    "boundary": ["'symm'"],
    "format": ["'csc'"],
    "casting": ["'unsafe'"],
    "assume_a": ["'pos'"],
    "y r": ["v"],
    "x": ["np.arange(4.0) ** 2"],
    "copy": ["True", "False"],
    "sorter": ["[3, 2, 1, 0]"],
    "mean": ["0.3"],
    "type": ["3"],
    "maxiter": ["99"],
}
SOLVING = {"a": ["S + np.triu(a)", "S"], "A": ["sp.csc_array(S)"], "b": ["1 * v"], "rtol": ["1e-13"], "atol": ["1e-13"]}
# These are given no stand-ins, or have no arguments of their own.
NOT_OF_ARRAYS = "zeros ones empty arange eye identity indices linspace meshgrid r_ c_ inv expm aslinearoperator spilu"
SOLVE_WITH = {
    "lu_factor": "scipy.linalg.lu_solve({}, v)",
    "cho_factor": "scipy.linalg.cho_solve({}, v)",
    "cholesky_banded": "scipy.linalg.cho_solve_banded(({}, False), v)",
    "splu": "{}.solve(v)",
    "factorized": "{}(v)",
    "empty_like": "np.shape({})",
    "result_type": "{}.itemsize",
}


def wrapped():
    """Each function's path, and the source text of whatever it is a method of."""
    found = {f"{each.__module__}.{each.__name__}": "" for each in RULES if not isinstance(each, str)}
    for table in REPLACED, SOLVERS:
        for module in (name for name in table if name != "math" and "random" not in name):
            names = set(" ".join(table[module]).split()) - set(NOT_OF_ARRAYS.split())
            found |= {f"{module}.{name}": "" for name in names if hasattr(importlib.import_module(module), name)}
    for kind, owner, names in [
        ("numpy.ndarray", "a", METHODS | vars(StandIn).keys()),
        ("scipy.sparse.csr_array", "sp.csr_array(a)", vars(Matrix)),
    ]:
        methods = (name for name in names if name[0] != "_" and callable(getattr(resolved(kind), name, None)))
        found |= {f"{kind}.{name}": owner for name in methods}
    return sorted(found.items())


def resolved(path):
    package, _, rest = path.partition(".")
    return operator.attrgetter(rest)(importlib.import_module(package))


@cache  # before a recording has replaced the function
def default_of(path, name):
    return inspect.signature(resolved(path)).parameters[name].default


def step_of(path, call):
    """It returns the call's result and what is left of the state, which the call may have written to."""
    call = SOLVE_WITH.get(path.rpartition(".")[2], "{}").format(call)
    names = {"np": np, "numpy": np, "scipy": scipy, "sp": sp, "MASK": MASK, "DEFAULT": default_of}
    exec(
        f"""def call(a):
    v, S = a[0] + 0, a @ a.T + 4 * np.eye(4)
    return {call}
def flat(x):
    if isinstance(x, (list, tuple)):
        return np.concatenate([flat(each) for each in x])
    return np.ravel(x.toarray() if sp.issparse(x) else np.array(0 if x is None else x)) * 1.0
def step(t, dt, u, params):
    x = flat([call(a := u.copy()), a])
    return u + (np.cos(np.arange(16 * len(x))).reshape(16, -1) @ (x.real + 2 * x.imag)).reshape(4, 4)""",
        names,
    )
    return names


def result_of(path, call):
    """None if the library does not accept the call."""
    try:
        with warnings.catch_warnings(action="error"):
            names = step_of(path, call)
            return names["step"](0, 1, STATE, {}), names["call"](STATE.copy())
    except Exception:
        return None


def spelt(path, owner, parameters, given, by_name):
    """By position, the arguments that are skipped are given their defaults."""
    texts, last = [], max((i for i, each in enumerate(parameters) if each.name in given), default=0)
    for i, each in enumerate(parameters):
        named = each.kind is Parameter.KEYWORD_ONLY or (by_name and each.kind is Parameter.POSITIONAL_OR_KEYWORD)
        if named and each.name in given and not any(p.kind is Parameter.VAR_POSITIONAL for p in parameters[i:]):
            texts.append(f"{each.name}={given[each.name]}")
        elif each.name in given:
            texts.append(given[each.name])
        elif i < last and not named:
            texts.append(f"DEFAULT({path!r}, {each.name!r})")
    function = f"{owner}.{path.rpartition('.')[2]}" if owner else path
    return f"{function}({', '.join(texts)})"


def calls_of(path, owner):
    """(the optional argument, the call) for all that the library accepts."""
    parameters = list(inspect.signature(resolved(path)).parameters.values())[bool(owner) :]
    module, _, name = path.rpartition(".")
    solves = name in " ".join(SOLVERS.get(module, ())).split()
    own = (SOLVING if solves else {}) | OWN.get(name, {})

    def choices(each, table):
        usual = next((values for names, values in table.items() if each.name in names.split()), None)
        if each.kind is Parameter.VAR_POSITIONAL:
            usual = ["a, S"]
        return own.get(each.name) or ([str(not each.default)] if type(each.default) is bool else usual)

    needed = [
        each
        for each in parameters
        if (each.default is Parameter.empty and each.kind is not Parameter.VAR_KEYWORD)
        or (each.name, name) in (("rtol", name * solves), ("m", "spdiags"), ("weights", "bincount"))
        or (name == "where" and each.name in "xy")
    ]
    bases = [
        dict(zip((each.name for each in needed), values, strict=True))
        for values in itertools.product(
            *(choices(each, REQUIRED) or pytest.fail(f"REQUIRED lacks {each.name}.") for each in needed)
        )
    ]
    for option in [None, *(each for each in parameters if each not in needed)]:
        if option and option.kind is Parameter.VAR_KEYWORD:
            continue
        values = [None] if option is None else choices(option, OPTIONAL) or ["True", "2", "'cpu'"]
        for base, value in itertools.product(bases, values):
            if option and "RESULT" in value:
                example = (result_of(path, spelt(path, owner, parameters, base, True)) or [0, 0])[1]
                value = f"np.zeros({np.shape(example)}, '{np.asarray(example).dtype}')"
            given = base | ({option.name: value} if option else {})
            calls = dict.fromkeys(spelt(path, owner, parameters, given, by_name) for by_name in (True, False))
            if calls := [call for call in calls if result_of(path, call)]:
                yield from ((option and option.name, call) for call in calls)
                break


@pytest.mark.parametrize(
    ("path", "owner"),
    [pytest.param(*each, marks=[pytest.mark.long] * bool(i % 20), id=each[0]) for i, each in enumerate(wrapped())],
)
def test_each_argument_is_honoured_or_refused_by_name(path, owner):
    calls = list(calls_of(path, owner))
    assert calls and calls[0][0] is None, "The tables have no arguments for this function."
    for option, call in calls:
        solver, state = Traced(step=step_of(path, call)["step"]), STATE.reshape(-1, 1)
        try:  # this compares the recording with the function
            solver.examine([(0.0, 1.0)], state, {"k": np.ones(1)}, STATE.shape, 1)
        except tw.InputError as error:
            if not (option and f"with the argument {option}=" in str(error)):
                pytest.fail(f"{call}: {error}", pytrace=False)
