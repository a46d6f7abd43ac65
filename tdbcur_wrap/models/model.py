"""A solver that takes steps, with its checks. The defaults suit explicit steps of samples that do not interact."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.scheme import Tableau
from tdbcur_wrap.base.arrays import Array, read_only
from tdbcur_wrap.hooks.binding import bind
from tdbcur_wrap.models.blame import blaming
from tdbcur_wrap.models.caller import Caller
from tdbcur_wrap.models.checks import hooks as checks
from tdbcur_wrap.models.checks.agreement import Call
from tdbcur_wrap.models.checks.effects import without_effect
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.integrators import Hook, Integrator, OwnSteps
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.models.solver import kind_for, kind_of
from tdbcur_wrap.sampling.samples import Batch, Samples

# The times that the hook `examine` is shown.
EXAMINED_TIMES = 200


class Model(Caller):
    def prepared(self, initial: Initial, clock: Clock, *, need_rows: bool) -> Self:
        """The model with whatever it must find out before the first step."""
        return self

    def stepping(self, step_before: Callable[[float], float]) -> "Model":
        """The model that takes this one's steps. It is another only under an implicit scheme."""
        return self

    def without_rows(self) -> "Model | None":
        """The same solver as one that has only whole steps, if it takes its own."""
        if "step_columns" not in self.hooks:
            return None
        hooks = {"step_columns": self.hooks["step_columns"]}
        model: Model = kind_for(hooks)(hooks, self.samples, self.meter, self.layout, self.dtype, self.tableau)
        return model

    def start(self, initial: Initial) -> Initial:
        """The state that its steps begin with, given y0."""
        return initial

    def integrator(self, dtype: np.dtype[Any], compiled: Callable[[], bool]) -> Integrator:
        """What turns calls of a hook into steps. Asking whether the run is `compiled` loads Numba."""
        return OwnSteps()

    def at_rest(self, rows: Array) -> Array | float:
        """What a hook returns for `rows` of a state that it does not change."""
        return rows

    def increment(self, change: Hook, step: Step, z: Array) -> Array:
        """What one `step` adds to z, where `change` gives a hook's result less that at rest."""
        return change(*step, z)

    def whole_hook(self, call: Callable[..., Array], batch: Batch) -> tuple[Hook, bool]:
        """`call(t, dt, state, batch)` for the integrator, and whether it leaves `state` as it was.

        An error in a solver's own step names its sample.
        """
        return lambda t, dt, state: blaming(self, call, t, dt, state, batch), True

    def describe_scheme(self) -> Any:
        """As it is stored with a result."""
        return None

    def is_stable(self, jacobian: Array, dt: float, steps: int, most: float) -> bool:
        """Whether the logarithm of the growth in `steps` is at most `most`, given the `jacobian` of the row hook."""
        return bool(np.linalg.norm(jacobian, 2) <= np.exp(most / steps))

    def response(self, t: float, dt: float, batch: Batch, start: Array, rng: np.random.Generator) -> Array:
        """What the solver does to a roughened `start` (n, k). A checkpoint recognises the solver by it."""
        call, _ = checks.rough_call(self, t, dt, batch, start, rng)
        return call.result - call.state

    def first_result(self, t: float, dt: float, state: Array, sample: int = 0) -> Array:
        """Of the column hook, for a sample with this `state` (n,), which may hold markers."""
        batch = self.samples.batch(np.array([sample]))
        return blaming(self, self.columns, t, dt, state[:, None].copy(), batch)[:, 0].copy()

    def idle_parameters(self, initial: Initial, clock: Clock) -> str:
        """A line that names the parameters that seem to have no effect, or nothing."""
        return without_effect(self, initial, clock)

    def checked(self, initial: Initial, clock: Clock, *, thorough: bool, rows: bool) -> tuple["Model", str | None]:
        """Raise `HookError` on a fault. The cheap form tries the first time, three samples and some rows.

        The results are the model as `examined` has found it, and what the solver has to say about itself.
        """
        model, description, rng = self, None, np.random.default_rng(0)
        batch = checks.some_samples(self, checks.THOROUGH_SAMPLES if thorough else checks.QUICK_SAMPLES, rng)
        start = initial.columns(batch.columns)
        with np.errstate(all="ignore"):
            for t, dt in clock.spread(checks.THOROUGH_TIMES if thorough else 1):
                call, other = checks.rough_call(model, t, dt, batch, start, rng)
                if rows and t == clock.start:
                    examine = partial(self.examined, clock.spread(EXAMINED_TIMES))
                    model, description = blaming(self, examine, t, dt, call.state, batch)
                checks.check_columns(model, call)
                if rows:
                    model.check_rows(call, other, thorough, rng)
        return model, description

    def check_rows(self, call: Call, other: Array, thorough: bool, rng: np.random.Generator) -> None:
        """Against a `call` of the column hook. `other` is a second state that the solver accepts."""
        checks.check_rows(self, call, other, thorough, rng)

    def examined(
        self, calls: list[Step], t: float, dt: float, state: Array, batch: Batch
    ) -> tuple["Model", str | None]:
        """Show the solver its problem. If it then reports solves, it is of the kind that all its hooks make it."""
        text = None
        if "examine" in self.hooks:
            text = self.call("examine", t, batch, calls=calls, state=read_only(state), count=self.samples.count)
        if "solve_columns" in self.hooks:
            one = self.samples.batch(batch.columns[:1])
            if self.call("solve_columns", t, one, dt=dt, state=state[:, :1].copy(), columns=one.columns) is not None:
                given = self.hooks, self.samples, self.meter, self.layout, self.dtype, self.tableau, self.sparsity
                return kind_for(self.hooks)(*given), text
        return self, text


class Implicit(Model):
    """The base of the kinds whose steps solve a system."""

    agreement_power = 0.4  # a solve magnifies round-off: 5e-7 in double precision
    causes_of_nan = "A singular system does that. "
    causes_of_poor_rows = (
        "That happens with a singular system whose answer depends on the first guess, with an iteration that stops "
        "early or at a loose rtol, and with a matrix that varies greatly between samples."
    )
    refusals = {"classic": "The classic method has no rows for a step that solves a system. Use method='windowed'."}

    def check_rows(self, call: Call, other: Array, thorough: bool, rng: np.random.Generator) -> None:
        """No row of the result can be computed from a few others."""


def make_model(
    solver: object, samples: Samples, layout: Layout, dtype: np.dtype[Any], tableau: Tableau, *, need_rows: bool = False
) -> Model:
    return kind_of(solver, need_rows=need_rows)(bind(solver), samples, Meter(), layout, dtype, tableau)
