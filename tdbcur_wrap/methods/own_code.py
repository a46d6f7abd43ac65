"""Run the solver's own column hook once in a window whose columns took a short cut, which makes none of its checks.

The sampled columns are the most extreme samples, so they are the first to fail a check of the state. But they are
approximate, and may fail where the true sample does not. So a sample that fails is run in full, which settles it.
"""

import traceback
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from tdbcur_wrap.models.checks.agreement import Call
from tdbcur_wrap.stepping.setup import Setup

# Samples that are run in full for one line of the solver, the outermost first. Each costs up to a plain run.
MOST_FOLLOWED = 4


class OwnCode:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._followed: dict[Hashable, list[int]] = {}

    def repeated(self, call: Call, start: float, steps: int) -> Call:
        """`call` by the column hook, in the window of `steps` from `start`. It raises if a true sample does."""
        setup, model, result, samples = self._setup, self._setup.model, call.result.copy(), call.batch.columns
        for i in np.argsort(-np.linalg.norm(setup.points[samples], axis=1)):
            try:
                result[:, [i]] = model.columns(call.t, call.dt, call.state[:, [i]], model.samples.batch(samples[[i]]))
                continue
            except Exception as error:
                lines = tuple(line for _, line in traceback.walk_tb(error.__traceback__))
            followed = self._followed.setdefault(lines, [])
            if samples[i] not in followed and len(followed) < MOST_FOLLOWED:
                followed.append(samples[i])
            if samples[i] in followed:
                setup.runs.at(samples[[i]], setup.clock.after(start, steps))
        return replace(call, result=result, short_cut=False)
