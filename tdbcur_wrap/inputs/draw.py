"""Draw parameter samples from their distributions."""

import os
import warnings
from collections.abc import Mapping
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.base.values import whole_number
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.inputs import salib
from tdbcur_wrap.inputs.correlation import correlated, make_correlation
from tdbcur_wrap.inputs.distributions import Transform, make_transform
from tdbcur_wrap.sampling import saltelli
from tdbcur_wrap.sampling.samples import MOST_SAMPLES

DESIGNS = ("random", "lhs", "sobol", "saltelli")
MOST_SOBOL_AXES = 21_201  # SciPy's
# Levels that are turned into values at a time, since SciPy makes many copies of them.
CHUNK = 2**18


def draw(
    distributions: Mapping[Any, Any] | str | os.PathLike[str],
    count: int,
    *,
    design: str = "random",
    seed: int = 0,
    correlation: Any = None,
) -> dict[str, Array]:
    """Samples of the parameters, ready for `solve`.

    Parameters
    ----------
    distributions : dict or path
        For each name, one of these. Or SALib's parameter file, or its `problem` dict.

        - A distribution from `scipy.stats`. Array arguments give a vector, and a discrete one gives integers.
        - A joint distribution from SciPy, chaospy or OpenTURNS. It gives a vector, or with a tuple of names as its
          key, one parameter for each component.
        - A `RandomField`. It gives a vector of `field.terms` standard normal inputs.
        - A number or a text, which is the same in every sample.
        - A list of choices, which are equally likely.
    count : int
        The number of samples. For "saltelli" it is that of each block: d varying parameters give count × (d + 2).
    design : {"random", "lhs", "sobol", "saltelli"}
        "lhs" is a Latin hypercube, and "sobol" is scrambled. "saltelli" is for Sobol indices, and counts a vector or
        a joint distribution as one parameter. The last two are best with a power of two for `count`.
    seed : int
        The same call gives the same samples.
    correlation : dict, DataFrame or array of shape (d, d), optional
        The correlations of the parameters' normal scores: pairs, as in `{("a", "xi[0]"): 0.7}`, or a matrix over the
        components of the univariate distributions and choices, in order. Each keeps its own distribution.

    Returns
    -------
    dict of arrays of shape (s,) or (s, ...)

    Raises
    ------
    InputError
        If an argument cannot be used, or the samples would be more than `solve` takes or than memory holds.

    Examples
    --------
    >>> from scipy import stats
    >>> wanted = {"nu": stats.uniform(1, 2), "xi": stats.norm(scale=np.ones(3)), "wall": ["slip", "stick"], "g": 9.81}
    >>> samples = draw(wanted, 8, design="sobol")
    >>> samples["nu"].shape, samples["xi"].shape
    ((8,), (8, 3))
    >>> len(draw(wanted, 8, design="saltelli")["nu"])
    40
    """
    count, rng = whole_number("count", count, 1), np.random.default_rng(whole_number("seed", seed, 0))
    if design not in DESIGNS:
        raise InputError(f"design is {design!r}.{suggest(design, DESIGNS)} Give one of {', '.join(DESIGNS)}.")
    named, grouped = _named(distributions)
    transforms = {key: make_transform(key, each) for key, each in named.items()}
    examples = {key: transform.values(np.full((1, transform.width), 0.5)) for key, transform in transforms.items()}
    _split(examples)
    ends = list(accumulate((transform.width for transform in transforms.values()), initial=0))
    places = {key: slice(*pair) for key, pair in zip(transforms, pairwise(ends), strict=True)}
    groups = list(dict.fromkeys(grouped.get(key, key) for key, transform in transforms.items() if transform.width))
    axes = _axes(transforms, examples, places)
    linked, matrix = ([], np.eye(0)) if correlation is None else make_correlation(correlation, list(axes))
    _require_suited(design, transforms, ends[-1], linked)

    drawn, total = (2 * count, (len(groups) + 2) * count) if design == "saltelli" else (count, count)
    if total > MOST_SAMPLES:
        raise InputError(f"That is {total:,} samples, and solve takes up to {MOST_SAMPLES:,}. Draw fewer.")
    size = sum(example.nbytes for example in examples.values())
    needed = drawn * (16 * ends[-1] + 32 * len(linked)) + total * size
    require_memory(needed, f"Drawing {total:,} samples", "Draw fewer.")

    levels = _inside(_levels(design, count, ends[-1], rng))
    if linked:
        columns = [axes[name] for name in linked]
        levels[:, columns] = _inside(correlated(levels[:, columns], matrix, keep_strata=design == "lhs"))
    samples = {key: _values(transform, levels[:, places[key]]) for key, transform in transforms.items()}
    if design == "saltelli":
        for key, values in samples.items():
            group = groups.index(grouped.get(key, key)) if transforms[key].width else 0
            samples[key] = saltelli.arrange(values, group, len(groups))
    return _split(samples)


def _named(distributions: Any) -> tuple[Mapping[Any, Any], Mapping[Any, Any]]:
    if isinstance(distributions, str | os.PathLike):
        return salib.read_parameters(Path(distributions))
    if not isinstance(distributions, Mapping) or not distributions:
        raise InputError("draw got no named distribution. Give a dict, such as {'nu': stats.norm(1, 0.1)}.")
    return salib.from_problem(distributions) if salib.is_problem(distributions) else (distributions, {})


def _split(samples: dict[Any, Array]) -> dict[str, Array]:
    """With a parameter for each name in a tuple."""
    split: dict[str, Array] = {}
    for key, values in samples.items():
        if isinstance(key, tuple) and values.shape[1:] != (len(key),):
            raise InputError(f"{key} names a distribution of shape {values.shape[1:]}. Name each of its components.")
        for name, each in zip(key, values.T, strict=True) if isinstance(key, tuple) else [(key, values)]:
            if name in split:
                raise InputError(f"{name!r} has two distributions. Give it one.")
            split[name] = each
    return split


def _axes(transforms: dict[Any, Transform], examples: dict[Any, Array], places: dict[Any, slice]) -> dict[str, int]:
    """The column of the levels for each component that may be correlated."""
    axes = {}
    for key, transform in transforms.items():
        if transform.marginal:
            whole = examples[key].ndim == 1 or examples[key].size != transform.width
            names = (
                [key] if whole else key if isinstance(key, tuple) else [f"{key}[{i}]" for i in range(transform.width)]
            )
            axes.update({name: places[key].start + i for i, name in enumerate(names)})
    return axes


def _require_suited(design: str, transforms: dict[Any, Transform], width: int, linked: list[str]) -> None:
    if design == "saltelli" and not width:
        raise InputError("design='saltelli' needs a parameter that varies. Give one a distribution.")
    if design == "saltelli" and linked:
        raise InputError(
            f"Sobol indices need independent parameters, but {', '.join(linked[:20])} are correlated. "
            "Give them one joint distribution, which counts as one group, or choose another design."
        )
    if design == "sobol" and width > MOST_SOBOL_AXES:
        raise InputError(f"design='sobol' takes up to {MOST_SOBOL_AXES:,} inputs, and there are {width:,}. Use 'lhs'.")
    for key, transform in transforms.items():
        if design in ("lhs", "sobol") and not transform.smooth:
            raise InputError(f"The distribution of {key!r} can only be drawn at random. Give design='random'.")


def _levels(design: str, count: int, width: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc  # slow to import

    if design == "saltelli":
        if 2 * width > MOST_SOBOL_AXES:
            return rng.random((2 * count, width))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # any count is still better than random
            return np.vstack(np.hsplit(qmc.Sobol(2 * width, rng=rng).random(count), 2))
    if design == "random" or not width:
        return rng.random((count, width))
    return (qmc.Sobol if design == "sobol" else qmc.LatinHypercube)(width, rng=rng).random(count)


def _inside(levels: Array) -> Array:
    return np.clip(levels, 2**-53, 1 - 2**-53, out=levels)  # the ends map to infinity


def _values(transform: Transform, levels: Array) -> Array:
    step = max(CHUNK // max(transform.width, 1), 1)
    values = np.concatenate([transform.values(levels[start : start + step]) for start in range(0, len(levels), step)])
    return values.astype(int) if transform.discrete and (values % 1 == 0).all() else values
