"""Draw parameter samples from `scipy.stats` distributions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.inputs.memory import require_memory
from tdbcur_wrap.inputs.values import whole_number

DESIGNS = ("random", "lhs", "sobol")


def draw(distributions: Mapping[str, Any], count: int, *, design: str = "random", seed: int = 0) -> dict[str, Array]:
    """`count` samples of independent parameters, ready for `solve`.

    A distribution with array arguments gives a vector parameter, and a discrete one gives integers. `design` is
    "random", "lhs" (a Latin hypercube) or "sobol" (scrambled; best with a power of two for `count`).

    >>> from scipy import stats
    >>> samples = draw({"nu": stats.uniform(1, 2), "xi": stats.norm(scale=np.ones(3))}, 8, design="sobol")
    >>> samples["nu"].shape, samples["xi"].shape
    ((8,), (8, 3))
    """
    from scipy import stats  # slow to import

    count, rng = whole_number("count", count, 1), np.random.default_rng(whole_number("seed", seed, 0))
    if design not in DESIGNS:
        raise InputError(f"design is {design!r}. Give one of {', '.join(DESIGNS)}.")
    if not isinstance(distributions, Mapping) or not distributions:
        raise InputError("draw got no named distribution. Give a dict, such as {'nu': stats.norm(1, 0.1)}.")
    inverses = {name: _inverse(name, distribution) for name, distribution in distributions.items()}
    shapes = {name: np.shape(inverse(0.5)) for name, inverse in inverses.items()}
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
    require_memory(24 * count * ends[-1], f"Drawing {count:,} samples", "Draw fewer.")
    if design == "random":
        uniform = rng.random((count, ends[-1]))
    else:
        engine = stats.qmc.Sobol if design == "sobol" else stats.qmc.LatinHypercube
        uniform = engine(ends[-1], rng=rng).random(count)
    uniform = np.clip(uniform, 2**-53, 1 - 2**-53)  # the ends map to infinity

    samples = {}
    for name, levels in zip(shapes, np.hsplit(uniform, ends[:-1]), strict=True):
        values = inverses[name](levels.reshape(count, *shapes[name]))
        discrete = isinstance(getattr(distributions[name], "dist", distributions[name]), stats.rv_discrete)
        samples[name] = values.astype(int) if discrete and (values % 1 == 0).all() else values
    return samples


def _inverse(name: str, distribution: Any) -> Any:
    """The inverse distribution function, under either of the names that SciPy gives it."""
    inverse: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        usable = np.isfinite(inverse(0.5)).all()
    except TypeError:
        usable = False
    if not usable:
        raise InputError(
            f"The distribution of {name!r} has no median. Give one from scipy.stats with valid arguments, such "
            "as stats.norm(1, 0.1)."
        )
    return inverse
