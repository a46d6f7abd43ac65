"""What a signal leaves behind. Each is sent to a child process."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import tdbcur_wrap as tw
from tdbcur_wrap.parallel import backends
from tdbcur_wrap.storage import scratch
from tests.support.fault_cases import (
    ended,
    endless_program,
    eventually,
    noted,
    signals_itself,
    stalls,
    stalls_once_the_program_starts,
    started,
    status,
)
from tests.support.solvers import draws, reference, relative, ring, run, slope, with_hooks

pytestmark = pytest.mark.long


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGTERM, 1), (signal.SIGHUP, 2)])
def test_a_signal_saves_the_checkpoint_and_leaves_nothing(number, workers, tmp_path):
    child = started(stalls, tmp_path, workers)
    stalled = noted(tmp_path, 1)
    assert bool([*tmp_path.glob(".*/*.npy")]) == (workers > 1)
    os.killpg(child.pid, number)  # as a scheduler or a terminal does
    assert status(child) == -number and ended(stalled)
    assert not [*tmp_path.glob(".*")] and not (tmp_path / "errors").read_text()
    times = []
    watched = with_hooks(rhs_columns=lambda t, state, params: times.append(t) or slope(t, state, params))
    assert relative(run(ring(solver=watched), checkpoint=tmp_path / "run.nc").final, reference(draws())) < 1e-4
    assert sum(t < 0.5 for t in times) < 50


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker ends once its call returns")
def test_workers_end_with_a_killed_run_though_they_hold_the_interpreter_lock(tmp_path):
    child = started(stalls, tmp_path, 2)
    noted(tmp_path, 1)
    workers = psutil.Process(child.pid).children()
    child.kill()
    assert ended(workers) and eventually(lambda: not [*tmp_path.glob(".*")])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_program_and_its_children_end_with_the_run(number, tmp_path):
    child = started(endless_program, tmp_path)
    programs = noted(tmp_path, 2)
    os.kill(child.pid, number)
    assert status(child) == -number and ended(programs)


@pytest.mark.skipif(sys.platform != "linux", reason="the program is found through /proc")
def test_a_program_ends_with_a_run_that_is_killed_while_starting_it(tmp_path):
    (folder := tmp_path / "a $b 'c' *").mkdir()
    child = started(stalls_once_the_program_starts, folder)
    programs = noted(folder, 2)
    child.kill()
    assert status(child) == -signal.SIGKILL and ended(programs)


@pytest.mark.parametrize("setting", ["own", "compiled", "ignored", "forked"])
def test_the_users_handler_and_a_forked_child_are_left_alone(setting, tmp_path):
    assert status(started(signals_itself, tmp_path, setting)) == 0
    assert bool((tmp_path / "handled").read_text()) == (setting in ("own", "compiled"))


def test_what_a_solver_returns_after_catching_the_signal_is_not_kept(tmp_path):
    assert status(started(signals_itself, tmp_path, "default")) == -signal.SIGTERM
    assert status(started(signals_itself, tmp_path, "ignored")) == 0


def test_handlers_are_restored_and_are_not_set_from_a_thread():
    before, seen = signal.getsignal(signal.SIGTERM), set()
    solver = with_hooks(rhs_columns=lambda state: seen.add(signal.getsignal(signal.SIGTERM)) or 0 * state)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(run, ring(solver=solver, t_span=(0, 0.02)), tw.solve_full).result()
    assert seen == {before}
    run(ring(solver=solver, t_span=(0, 0.02)), tw.solve_full)
    assert len(seen) == 2 and signal.getsignal(signal.SIGTERM) == before


def test_the_next_run_clears_only_what_this_users_dead_runs_left(tmp_path, monkeypatch):
    def left(name, lock=True):
        (folder := tmp_path / name).mkdir()
        for file in ["0.npy", scratch.LOCK][: 1 + lock]:
            (folder / file).touch()
        return folder

    def next_run():
        run(ring(t_span=(0, 0.02)), tw.solve_full)
        return {*tmp_path.iterdir()}

    monkeypatch.setattr(backends, "SHARED_MEMORY", tmp_path)
    own = scratch._own_prefix()
    dead, old = left(own + "dead"), left(scratch.PREFIX + "elsewhere-old")
    os.utime(old, (0, 0))
    others = {left(own + "starting", lock=False), left(scratch.PREFIX + "elsewhere-new"), left("data")}
    (link := tmp_path / (own + "link")).symlink_to(tmp_path / "data")
    with scratch.scratch(tmp_path) as live:
        with monkeypatch.context() as patch:
            patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
            assert next_run() == {*others, link, live, dead, old}
        assert next_run() == {*others, link, live}
    assert all((folder / "0.npy").exists() for folder in others) and not live.exists()
