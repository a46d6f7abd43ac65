"""Tell whether the solver has changed since a checkpoint's whole runs were made, by making one of them again."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.models.kinds.sealed import COARSE, WholeRun
from tdbcur_wrap.stepping.pilots import StepTooLong
from tdbcur_wrap.stepping.sealed import Source

# Two runs are alike within eps to this power, as another machine rounds differently.
ROUND_OFF_POWER = 0.55
# They are also alike within this many times the gap between two new runs. Less would refuse some noisy solvers by
# chance, and more would hide larger changes to them.
NOISE_FACTOR = 100
# Samples that are tried, if their runs fail.
MOST_TRIED = 3


def require_same_runs(path: Path, source: Source, model: str, saved: Mapping[int, WholeRun]) -> None:
    """The sample is drawn at random, since the first or the middle one often has a parameter at zero."""
    failure = None
    for sample in np.random.default_rng(0).permutation(sorted(saved))[:MOST_TRIED].tolist():
        old, new = saved[sample], run_again(source, model, sample)
        if isinstance(new, Exception):
            failure = failure or new
        elif change := change_between(old, new) and change_between(old, new, run_again(source, model, sample)):
            raise InputError(
                f"The {'coarse model' if model == COARSE else 'solver'} has changed since the checkpoint {path} was "
                f"made: {source.model.samples.describe(sample)} was run again, and {change}. Restore it to carry on, "
                "or choose another path to start afresh. The file is untouched."
            )
        else:
            return
    if failure:
        warn(
            f"The runs in the checkpoint {path} are used unchecked, as those that were tried again now fail. If the "
            f"solver has changed, choose another path to start afresh. The first error was: {failure}"
        )


def run_again(source: Source, model: str, sample: int) -> WholeRun | Exception:
    try:
        return source.many(model, np.array([sample]), True)[0]
    except StepTooLong:  # which would start the run afresh, over the file
        return InputError(f"The steps are too long for sample {sample}.")


def change_between(old: WholeRun, new: WholeRun, twin: WholeRun | Exception | None = None) -> str:
    """How `new` differs from `old`, if by more than round-off and the noise that its `twin` shows."""
    layout = old.layout
    if (shapes := new.layout.shapes) != layout.shapes:
        return f"its shape is {shapes.get(None, shapes)} where it was {layout.shapes.get(None, layout.shapes)}"

    def peaks(values: Array) -> Array:
        return layout.peaks(values.T).astype(float)

    eps = max(float(np.finfo(each.values.dtype).eps) for each in (old, new))
    sizes, gaps = np.maximum(peaks(old.values), peaks(new.values)), peaks(new.values - old.values)
    allowed = eps**ROUND_OFF_POWER * sizes + eps * sizes.max()  # a field may be all round-off
    if isinstance(twin, WholeRun) and twin.layout.shapes == shapes:
        allowed += NOISE_FACTOR * peaks(twin.values - new.values)
    if not (changed := gaps > allowed).any():
        return ""
    return f"its result differs from the saved one by {(gaps[changed] / sizes[changed]).max():.1e} of its size"
