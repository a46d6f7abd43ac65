"""Find the parameters that seem to change nothing, as when compiled code has frozen a global."""

from collections.abc import Callable, Iterator

import numpy as np

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.models.caller import Caller
from tdbcur_wrap.models.checks.hooks import rough_call
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.sampling.samples import Batch, Params, Samples

TIMES = 16


def without_effect(model: Caller, initial: Initial, clock: Clock) -> str:
    """A line that names them, or nothing."""
    batch, rng = model.samples.batch(slice(1)), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        calls = [
            rough_call(model, t, dt, batch, initial.columns(batch.columns), rng)[0] for t, dt in clock.spread(TIMES)
        ]

        def acts(name: str, other: int) -> bool:
            params = Params(batch.params | {name: model.samples.batch(np.array([other])).params[name]})
            changed = Batch(batch.columns, params)
            return any((model.columns(c.t, c.dt, c.state.copy(), changed) != c.result).any() for c in calls)

        idle = list(idle_parameters(model.samples, acts))
    if not idle:
        return ""
    starts = initial.columns(np.arange(min(model.samples.count, 8)))
    alike = (starts == starts[:, :1]).all()
    return no_effect(idle) if alike else no_effect(idle) + " That is as it should be if it acts through y0."


def idle_parameters(samples: Samples, acts: Callable[[str, int], bool]) -> Iterator[str]:
    """`acts(name, j)` says whether sample 0 changes when it is given sample j's value of `name`."""
    for name, values in samples.values.items():
        flat = values.reshape(samples.count, -1)
        key = (
            np.abs(flat - flat[0].astype(complex)).sum(axis=1)
            if flat.dtype.kind != "U"
            else (flat != flat[0]).any(axis=1)
        )
        if key.any() and not acts(name, int(np.argmax(key))):
            yield name


def no_effect(names: list[str]) -> str:
    return (
        f"Changing the parameter {' or '.join(map(repr, names))} had no effect on the solver. If it should have, look "
        "for compiled code that froze it as a global, and pass it as an argument."
    )
