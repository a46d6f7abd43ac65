"""What a checkpoint recognises a problem by."""

from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.base.arrays import digest
from tdbcur_wrap.base.values import to_json
from tdbcur_wrap.models.checks.hooks import some_samples
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.model import Model

# Times at which the solver is called to recognise it again.
SOLVER_TIMES = 16


def identity(model: Model, initial: Initial, clock: Clock) -> dict[str, Any]:
    """Text for the inputs that must match exactly, and a few numbers for those that are computed."""
    directions, rng = np.zeros((len(model.layout.slices), model.size)), np.random.default_rng(0)  # one for each field
    for direction, rows in zip(directions, model.layout.slices, strict=True):
        direction[rows] = rng.standard_normal(rows.stop - rows.start)
    batch = some_samples(model, 3, rng)
    start = initial.columns(batch.columns)
    with np.errstate(all="ignore"):
        responses = [directions @ model.response(t, dt, batch, start, rng) for t, dt in clock.spread(SOLVER_TIMES)]
    exact = {}
    if isinstance(clock.dt, str):
        exact["dt"] = to_json(clock.dt) + digest({"edges": np.array(clock.edges), "sizes": np.array(clock.sizes)})
    if model.samples.weights is not None:
        exact["weights"] = digest({"weights": model.samples.weights})
    return exact | {
        "t_eval": digest({"t": clock.kept}),
        "samples": digest(model.samples.values),
        "the shape or type of y0": to_json([list(model.layout.shapes.items()), model.dtype.name]),
        "y0": initial.project(directions).astype(model.dtype),
        "the solver": np.hstack([directions[:, :0], *responses]).astype(model.dtype),
    }
