import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tdbcur_wrap as tw
from tdbcur_wrap.methods import full
from tests.support import ROOT, STORED, stored_problem
from tests.support.solvers import Y0, Step, draws, relative, ring, run, slope, slope_on, with_hooks


class Interrupted:
    """The ring problem, which presses Ctrl-C at one call of the column hook."""

    def __init__(self, at=None):
        self.calls, self.at = 0, at
        self.solver = with_hooks(rhs_columns=self.rhs_columns_of_ring())

    def rhs_columns_of_ring(self):
        def rhs_columns(t, state, params):
            self.calls += 1
            if self.calls == self.at:
                raise KeyboardInterrupt
            return slope(t, state, params)

        return rhs_columns


def assert_same(first, second):
    assert_array_equal(first.t, second.t)
    assert_array_equal(first.error_estimates, second.error_estimates)
    for t in first.t:
        assert_array_equal(first.at(t).to_dense(), second.at(t).to_dense())


@pytest.mark.filterwarnings("ignore:tol = 1e-13 is out of reach")
@pytest.mark.parametrize("share", [0.4, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-6},
        {"rank": 5},
        {"method": tw.Classic(thresholds=(1e-9, 1e-6))},
        {"entry": tw.solve_full},
        {"tol": 1e-13},
    ],
    ids=["tol", "rank", "classic", "full", "fallback"],
)
def test_the_same_call_carries_on_to_the_same_result(options, share, tmp_path, monkeypatch):
    monkeypatch.setattr(full, "BLOCK_BYTES", 40 * 96 * 8)
    options = options | {"t_eval": [0, 0.3, 0.5, 1.5]}
    whole, again = Interrupted(), Interrupted()
    expected = run(ring(solver=whole.solver, t_span=(0, 1.5)), **options)
    options["checkpoint"] = tmp_path / "run.nc"
    with pytest.raises(KeyboardInterrupt):
        run(ring(solver=Interrupted(int(share * whole.calls)).solver, t_span=(0, 1.5)), **options)
    assert_same(run(ring(solver=again.solver, t_span=(0, 1.5)), **options), expected)
    rerun = 4 * 150 * (expected.stats.method == "full")  # the stages of one finished sample
    assert again.calls < (1.3 - share) * whole.calls + rerun

    finished = Interrupted()
    assert_same(run(ring(solver=finished.solver, t_span=(0, 1.5)), **options), expected)
    assert finished.calls < 50 + rerun


def test_a_killed_run_carries_on(tmp_path):
    script = """
import os, signal, sys
from tests.support import stored_problem
from tdbcur_wrap.checkpoints import file as checkpoint
checkpoint.INTERVAL, checkpoint.SAVING_SHARE = 0, 1e9
stored_problem.solve(lambda t: 0.6649 < t < 0.6651 and os.kill(os.getpid(), signal.SIGKILL), checkpoint=sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "run.nc"], cwd=ROOT).returncode == -9
    times = []
    assert_same(stored_problem.solve(times.append, checkpoint=tmp_path / "run.nc"), stored_problem.solve())
    assert sum(t < 0.5 for t in times) < 50


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_carries_on(version, tmp_path):
    times, path = [], shutil.copy(STORED / f"checkpoint-{version}.nc", tmp_path)
    solution = stored_problem.solve(times.append, checkpoint=path)
    assert sum(t < 0.5 for t in times) < 50
    assert all(relative(solution.at(t), stored_problem.exact(t)) < 1e-4 for t in solution.t)


def changed_sample():
    samples = draws()
    samples["nu"][77] *= 1 + 1e-15
    return samples


LATE = with_hooks(
    rhs_columns=lambda t, state, params: slope(t, state, params) + 1e-3 * (t > 0.5),
    rhs_rows=lambda t, state, params, rows, support: slope_on(t, state, params, rows, support) + 1e-3 * (t > 0.5),
)


@pytest.mark.parametrize(
    ("changes", "options", "name"),
    [
        ({"samples": changed_sample()}, {}, "samples"),
        ({"y0": lambda params: Y0 + 1e-6 * (params["nu"] == draws()["nu"][123])}, {}, "y0"),
        ({"y0": Y0.reshape(8, 12)}, {}, "the shape or type of y0"),
        ({"solver": LATE}, {}, "the solver"),
        ({"solver": Step()}, {}, "scheme"),
        ({"dt": 0.005}, {}, "dt"),
        ({"t_span": (0, 2)}, {}, "t_span"),
        ({}, {"tol": 1e-3}, "tol"),
        ({}, {"seed": 1}, "seed"),
        ({}, {"t_eval": [0.5, 1]}, "t_eval"),
        ({}, {"method": tw.Windowed(window=5)}, "options"),
        ({}, {"entry": tw.solve_full}, "method"),
    ],
)
def test_a_checkpoint_from_other_inputs_is_refused_and_untouched(changes, options, name, tmp_path):
    path = tmp_path / "run.nc"
    run(ring(), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(tw.TdbCurError, match=f"differs in {name}\\."):
        run(ring(**changes), checkpoint=path, **options)
    assert path.read_bytes() == before


def test_any_other_file_is_refused_and_untouched(tmp_path):
    half = (STORED / "checkpoint-1.nc").read_bytes()[:9000]
    for contents in b"my thesis", b"", half, (STORED / "result-1.nc").read_bytes():
        (tmp_path / "run.nc").write_bytes(contents)
        with pytest.raises(tw.TdbCurError, match="not a tdbcur-wrap checkpoint|truncated"):
            run(ring(), checkpoint=tmp_path / "run.nc")
        assert (tmp_path / "run.nc").read_bytes() == contents


def test_a_complex_run_with_no_witnesses_carries_on(tmp_path):
    first, second = (run(ring(y0=Y0 * np.exp(0.1j)), rank=4, witnesses=0, checkpoint=tmp_path / "a") for _ in range(2))
    assert_same(first, second)
