"""The same seeded call gives the same numbers on a fast machine and a slow one."""

import time
import warnings
from dataclasses import replace
from functools import partial

import pytest
from numpy.testing import assert_array_equal

import tdbcur_wrap as tw
from tests.controllers.test_control import many_modes
from tests.support.kinds import CASES
from tests.support.solvers import ring, run

CALLS = {name: (problem, options | {"tol": 1e-3}) for name, (problem, options, _) in CASES.items()} | {
    "auto": (ring(), {"method": "auto"}),
    "a high rank": (many_modes(100, 500, 500), {"method": tw.Windowed(window=1)}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_clock_changes_no_result(name, monkeypatch):
    def at_pace(pace):
        with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):  # a time may warn
            for clock in "perf_counter", "process_time", "monotonic":
                patch.setattr(time, clock, partial(lambda real: pace * real(), getattr(time, clock)))
            return run(CALLS[name][0], **CALLS[name][1])

    fast, slow = at_pace(1e-2), at_pace(1e4)
    assert fast.stats.method != "full" and replace(fast.stats, seconds=0) == replace(slow.stats, seconds=0)
    assert_array_equal(fast.final.to_dense(), slow.final.to_dense())
    assert_array_equal(fast.error_estimates, slow.error_estimates)
