"""Run a FiPy equation through tdbcur-wrap."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

__all__ = ["from_equation"]


def from_equation(
    equation: Any,
    var: Any,
    inputs: Iterable[tuple[Any, Callable[[Mapping[str, Any]], Any]]] = (),
    *,
    time: Any = None,
    sweeps: int = 1,
) -> Any:
    """A solver made from an equation for FiPy, whose step is `equation.solve(var=var, dt=dt)`.

    The equation and its variables are left as they were found.

    Parameters
    ----------
    equation : FiPy term, or a sum of terms
        As it is written for FiPy.
    var : fipy.CellVariable
        The unknown. The state is `var.value`. For coupled equations give a list, and the state has a row for each.
    inputs : list of (fipy.Variable, callable)
        Each sample sets the variable to `function(params)`, which may be any code.
    time : fipy.Variable, optional
        It is set to t + dt before the step from t.
    sweeps : int
        How many times each step is assembled and solved, for an equation that is not linear.

    Returns
    -------
    object
        A solver for `solve`, `solve_full` or `check`. Its `y0` is the value that `var` has now. An equation with no
        transient term and no `time` also needs no `t_span` or `dt`.

    Raises
    ------
    InputError
        If an input cannot be set, or the equation does not depend on it.

    Examples
    --------
    >>> import fipy, tdbcur_wrap as tw
    >>> c, rate = fipy.CellVariable(mesh=fipy.Grid1D(nx=2), value=[6.0, 12.0]), fipy.Variable(0.0)
    >>> decay = from_equation(fipy.TransientTerm() == -fipy.ImplicitSourceTerm(rate), c, [(rate, lambda p: p["k"])])
    >>> tw.solve_full(decay, (0, 1), samples={"k": [1.0, 2.0]}, dt=1).final.to_dense()
    array([[3., 2.],
           [6., 4.]])
    """
    from tdbcur_fipy.model import make_model  # FiPy is slow to import
    from tdbcur_fipy.solver import FipySolver

    return FipySolver(make_model(equation, var, inputs, time, sweeps))
