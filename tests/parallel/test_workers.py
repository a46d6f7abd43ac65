import ctypes
import multiprocessing.connection
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from unittest.mock import Mock

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import tdbcur_wrap as tw
from problems import course_codes
from tdbcur_adapters import Executable, Sealed, Traced
from tdbcur_wrap.base import conditions
from tdbcur_wrap.methods.projected import columns
from tdbcur_wrap.parallel import backends, cluster, pool, worker
from tdbcur_wrap.terminal.cli import main
from tests.adapters import test_spectral
from tests.methods import test_sealed
from tests.support import fault_cases
from tests.support.solvers import Rhs, draws, reference, relative, ring, run, slope, slope_on, with_hooks

EXACT = reference(draws())
PROBLEMS = {
    "hooks": ring(t_span=(0, 0.5)),
    "traced": course_codes.problem(course_codes.gray_scott, 16, 100, 40),
    "dense": replace(test_spectral.fourier_burgers(), t_span=(0, 0.04)),
    "sealed": replace(test_sealed.sealed(), samples={name: each[:150] for name, each in test_sealed.SAMPLES.items()}),
}


def local_cluster():
    path = os.pathsep.join(sys.path)
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    return LocalCluster(n_workers=2, threads_per_worker=1, processes=True, env={"PYTHONPATH": path}, **options)


@pytest.fixture(scope="module")
def client():
    with local_cluster() as running, Client(running, set_as_default=False) as made:
        yield made


@pytest.fixture(params=["local", "dask"])
def workers(request):
    return {"workers": 2} if request.param == "local" else {"executor": request.getfixturevalue("client")}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.long
def test_workers_give_the_one_process_result(name, workers):
    alone, shared = run(PROBLEMS[name]), run(PROBLEMS[name], **workers)
    assert relative(shared.final, alone.final.to_dense()) < (
        1e-4 if name == "sealed" else alone.error_estimates[-1] / 10
    )
    assert shared.stats.row_entries == pytest.approx(alone.stats.row_entries, rel=0.01)


def test_implicit_rows_give_the_one_process_result(workers):
    assert (
        relative(fault_cases.solved("implicit", **workers).final, fault_cases.solved("implicit").final.to_dense())
        < 1e-9
    )


@pytest.mark.parametrize("kind", ["whole", "explicit"])
def test_regression_gives_the_one_process_result(kind, client):
    alone, shared = (fault_cases.solved(kind, method="regression", executor=each) for each in (None, client))
    assert relative(shared.final, alone.final.to_dense()) < 1e-12 and shared.stats.method == "regression"


def test_idle_workers_run_the_next_columns_and_one_that_is_not_wanted_may_fail(monkeypatch):
    def failing(stepper, samples, start, steps):
        if not wanted.issuperset(samples.tolist()):
            raise ZeroDivisionError(spare.append(samples))
        return tracks(stepper, samples, start, steps)

    def solved(**options):
        return run(ring(solver=Traced(step=fault_cases.diffuses), t_span=(0, 0.1)), tol=1e-5, **options).final

    tracks, wanted, spare, jobs = columns._run_tracks, set(), [], []
    monkeypatch.setattr(columns, "_run_tracks", lambda *each: wanted.update(each[1].tolist()) or tracks(*each))
    alone, submit = solved(), pool.Backend.submit
    monkeypatch.setattr(columns, "_run_tracks", failing)
    monkeypatch.setattr(pool.Backend, "submit", lambda backend, job: jobs.append(job) or submit(backend, job))
    monkeypatch.setattr(columns.Columns, "_hand_over", lambda *_: jobs.append(None))  # a result has been waited for
    with ThreadPoolExecutor(1) as executor:
        assert relative(solved(executor=executor, workers=70), alone.to_dense()) < 1e-9
    assert spare and len(wanted) > 8
    assert wanted <= {job.samples[0] for job in jobs[: jobs.index(None)] if job.task is failing}


@pytest.mark.parametrize("parts", [1, 3, 17, 500])
@pytest.mark.parametrize("options", [{"rank": 9}, {"rank": 4, "method": "classic", "t_eval": [0.03]}])
def test_any_number_of_parts_on_threads_that_never_overlap(parts, options):
    def alone(t, state, params):
        assert not sys.modules[__name__].BUSY.locked()
        with sys.modules[__name__].BUSY:
            time.sleep(0)
            return slope(t, state, params)

    problem = ring(solver=with_hooks(rhs_columns=alone), samples=draws(30), t_span=(0, 0.3))
    with ThreadPoolExecutor(3) as executor:
        shared = run(problem, workers=parts, executor=executor, **options)
    assert relative(shared.final, run(problem, **options).final.to_dense()) < 1e-11


BUSY = threading.Lock()


def test_solve_full_on_workers_with_one_blas_thread(no_thread_counts):
    def counted(t, state, params):
        assert t or all(each["num_threads"] == 1 for each in threadpool_info() if each["user_api"] == "blas")
        return slope(t, state, params)

    assert relative(run(ring(solver=with_hooks(rhs_columns=counted)), tw.solve_full, workers=2).final, EXACT) < 1e-13


@pytest.fixture
def no_thread_counts(monkeypatch):
    for name in conditions.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


def test_a_program_on_a_worker_has_the_users_threads(no_thread_counts, monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "512")
    script = "echo $OMP_NUM_THREADS ${MKL_NUM_THREADS:-0} $NUMBA_NUM_THREADS $0"
    program = Sealed(fine=Executable(["sh", "-c", script, "{{nu}}"], folder=tmp_path))
    with pytest.warns(tw.TdbCurWarning, match="OMP_NUM_THREADS gives each of . workers 512 threads"):
        solution = tw.solve_full(program, (0, 1), None, {"nu": [7.0, 8.0]}, t_eval=[1], workers=2)
    assert solution.final.sample(1).tolist() == [512, 0, 1, 8]


@pytest.mark.parametrize("asked", [True, False])
def test_the_solver_has_the_blas_threads_that_were_asked_for(asked, no_thread_counts, monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    if asked:
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpool_limits(2, "blas"):
        with conditions.run_conditions():
            assert pool.InProcess(None).over(lambda *_: threads(), [0], None) == [{2 if asked else 1}]
            assert threads() == {1}
        assert threads() == {2}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity") or os.cpu_count() < 2, reason="it narrows the affinity")
def test_there_are_no_more_workers_than_the_job_has_processors(no_thread_counts):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        (backend := backends.LocalBackend(64)).close()
    finally:
        os.sched_setaffinity(0, allowed)
    assert backend.count == 1


def test_a_history_that_finds_no_room_is_sent_back(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", Mock(side_effect=OSError(28, "No space left")), raising=False)
    array, ticket = backends.FileSharedMemory(tmp_path).allot(0, (3, 4), np.dtype(float))
    assert ticket is array and not [*tmp_path.iterdir()]


def test_a_row_task_is_small_and_the_solver_is_sent_once(monkeypatch):
    jobs, submit = [], pool.Backend.submit
    monkeypatch.setattr(pool.Backend, "submit", lambda backend, job: jobs.append(job) or submit(backend, job))
    run(course_codes.problem(course_codes.gray_scott, 80, 100, 50), rank=4, workers=2)
    assert 2 <= sum(job.recipe is not None for job in jobs) <= 6 < len(jobs)
    history = 25 * 12800 * 4 * 8
    assert max(len(pickle.dumps(job)) for job in jobs if job.task.__name__ == "_advance_rows") < history / 50


def test_code_in_main_with_no_guard_and_a_factory(tmp_path):
    (tmp_path / "script.py").write_text("""
import ctypes, sys, numpy as np, tdbcur_wrap as tw
from tdbcur_adapters import Sparse
def make():
    handle = ctypes.pointer(ctypes.c_double(2.0))
    return Sparse(lambda t, u, ops, p: -handle[0] * p["xi"] * u)
@tw.hookimpl
def rhs_columns(state, params): return -2 * params["xi"] * state
what = (0, 1), np.ones(50), np.linspace(0, 1, 60)
print(tw.solve(tw.Factory(make), *what, dt=0.01, rank=2, workers=2).final.sample(59)[0])
print(tw.solve_full(sys.modules[__name__], *what, dt=0.01, workers=2).final.sample(59)[0])
""")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert [float(line) for line in done.stdout.split()] == pytest.approx([np.exp(-2)] * 2)
    assert not done.stderr


def test_a_solver_that_cannot_be_pickled_is_told_of_factory():
    solver = Rhs()
    solver.handle = ctypes.pointer(ctypes.c_int())
    with pytest.raises(tw.TdbCurError, match="cannot be pickled.*Factory"):
        run(ring(solver=solver), workers=2)


def test_an_exception_arrives_with_its_traceback(workers):
    def divides(t, state, params):
        return slope(t, state, params) + 0 / (t < 0.3)

    with pytest.raises(ZeroDivisionError) as caught:
        run(ring(solver=with_hooks(rhs_columns=divides)), **workers)
    assert "in divides" in str(caught.value.__cause__) and "rhs_columns at t = 0.3" in caught.value.__notes__[0]


def killed_once(flag, hook):
    parent = os.getpid()

    def die(t):
        if t > 0.4 and os.getpid() != parent and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), 9)
        return 0

    if hook == "columns":
        return with_hooks(rhs_columns=lambda t, state, params: die(t) + slope(t, state, params))
    return with_hooks(
        rhs_rows=lambda t, state, params, rows, support: die(t) + slope_on(t, state, params, rows, support)
    )


@pytest.mark.parametrize("hook", ["columns", "rows"])
@pytest.mark.long
def test_a_killed_worker_costs_a_retry(hook, workers, tmp_path):
    solution = run(ring(solver=killed_once(tmp_path / "died", hook)), **workers)
    assert (tmp_path / "died").exists() and relative(solution.final, EXACT) < 1e-4


def test_a_worker_that_is_killed_half_way_through_its_answer_costs_a_retry(tmp_path):
    def half(connection, data, *_):
        os.write(connection.fileno(), bytes(data)[:6])
        os.kill(os.getpid(), 9)

    def columns(t, state, params):
        if t > 0.05 and os.getpid() != parent:
            with suppress(FileExistsError):
                (tmp_path / "died").mkdir()
                multiprocessing.connection.Connection._send = half
        return slope(t, state, params)

    parent = os.getpid()
    solution = run(ring(solver=with_hooks(rhs_columns=columns)), tw.solve_full, workers=2)
    assert (tmp_path / "died").exists() and relative(solution.final, EXACT) < 1e-13


def test_a_users_executor_that_breaks_is_replaced(tmp_path):
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor,
        pytest.warns(tw.TdbCurWarning, match="broke"),
    ):
        assert relative(run(ring(solver=killed_once(tmp_path / "died", "rows")), executor=executor).final, EXACT) < 1e-4


def test_a_sample_that_always_crashes_is_named_and_no_process_is_left():
    def crashes(t, state, params, columns):
        return os._exit(1) if t > 0.1 and 3 in columns else slope(t, state, params)

    with pytest.raises(tw.TdbCurError, match=r"sample 3 \(nu = .*kills its worker"):
        run(ring(solver=with_hooks(rhs_columns=crashes), samples=draws(4)), tw.solve_full, workers=2)
    assert not [each for each in psutil.Process().children() if "popen_loky" in " ".join(each.cmdline())]


@pytest.mark.long
def test_a_witness_that_always_crashes_is_named_though_it_runs_beside_other_work(workers, monkeypatch):
    if "executor" in workers:  # by default Dask tries each task four times, and retires a worker after 15 s
        monkeypatch.setattr(workers["executor"].cluster.scheduler, "allowed_failures", 0)
        monkeypatch.setitem(dask.config.config["distributed"]["deploy"], "lost-worker-timeout", "0s")
    parent, beside = os.getpid(), []
    noted = with_hooks(rhs_columns=lambda t, state, params, columns: beside.append(columns) or slope(t, state, params))
    run(ring(solver=noted, t_span=(0, 0.05)), rank=2, witnesses=4)
    witness = int(beside[-1][0])

    def crashes(t, state, params, columns):
        return os._exit(1) if t > 0.02 and columns[0] == witness and os.getpid() != parent else slope(t, state, params)

    with pytest.raises(tw.TdbCurError, match=rf"sample {witness} \(nu = .*kills its worker"):
        run(ring(solver=with_hooks(rhs_columns=crashes), t_span=(0, 0.05)), rank=2, witnesses=4, **workers)


def test_a_dask_worker_that_lacks_the_users_module_says_so(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("from tests.support.solvers import Rhs\nclass Solver(Rhs): pass")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(tw.TdbCurError, match="worker on .* lacks the module 'only_here'.*upload_file"):
        run(ring(solver=__import__("only_here").Solver()), executor=client)


def test_a_dask_worker_that_lacks_this_package_says_so(client):
    def hide(hidden):
        sys.own_worker = getattr(sys, "own_worker", None) or __import__("tdbcur_wrap").parallel.worker
        sys.modules["tdbcur_wrap.parallel.worker"] = None if hidden else sys.own_worker

    client.run(hide, True)
    try:
        with pytest.raises(tw.TdbCurError, match="ModuleNotFoundError.*Install the same release of tdbcur-wrap"):
            run(ring(), executor=client)
    finally:
        client.run(hide, False)


def test_the_end_of_a_run_ends_its_programs_on_dask(client, tmp_path, monkeypatch):
    def interrupted(backend, future):
        while not (outcome := future.done()) and len([*tmp_path.glob("pid-*")]) < 2:
            time.sleep(0.02)
        if outcome:
            return future.result()
        programs.extend(fault_cases.noted(tmp_path, 2))
        raise KeyboardInterrupt

    programs = []
    monkeypatch.setattr(cluster.DaskBackend, "wait", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fault_cases.endless_program(tmp_path, executor=client)
    assert fault_cases.ended(programs)


def test_the_next_run_frees_what_a_lost_client_left_on_dask(client):
    def plant(*runs):
        sys.modules["tdbcur_wrap.parallel.worker"]._contexts.update(dict.fromkeys(runs))

    client.run(worker.runs_held)
    client.run(plant, "Client-gone/1", live := f"{client.id}/1")
    run(ring(t_span=(0, 0.02)), tw.solve_full, executor=client)
    assert all(runs == [live] for runs in client.run(worker.runs_held).values())


@pytest.mark.parametrize("cause", ["silence", "retirement"])
def test_a_task_that_loses_every_dask_worker_is_not_tried_for_ever(cause):
    """The client is a stand-in, since each real loss takes seconds."""

    def result(timeout):
        if tries:
            event = {"action": "worker-ttl-timed-out", "workers": [tries[-1]], "ttl": 300}
            events.extend([(len(tries), event)] * (cause == "silence"))
        tries.append(f"worker {len(tries)}")
        raise TimeoutError

    tries, events = [], []
    client = Mock(id="Client-1", status="running", nthreads=lambda: tries[-1:], get_events=lambda topic: events)
    backend = cluster.DaskBackend(client, 1)
    future = Mock(key=backend.run, result=result, cancelled=lambda: False)
    client.processing = lambda: {tries[-1]: [future.key]}
    if cause == "silence":
        with pytest.warns(tw.TdbCurWarning, match="worker-ttl"), pytest.raises(tw.TdbCurError, match="worker-ttl .300"):
            backend.wait(future)
    else:
        with pytest.raises(backends.Crash):
            backend.wait(future)
    backend.close()
    assert len(tries) == 1 + (2 if cause == "silence" else cluster.MOST_LOSSES)


def test_the_command_joins_a_cluster(client, capsys):
    assert main(["run", "burgers", "--t-end", "0.02", "--scheduler", client.scheduler.address]) == 0
    assert "windowed" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
@pytest.mark.long
def test_a_lost_scheduler_ends_in_an_error_and_a_usable_checkpoint(tmp_path):
    flag, times, parent = tmp_path / "late", [], os.getpid()

    def stalls(t, state, params):
        if t > 0.6 and os.getpid() != parent and not flag.exists():
            flag.touch()
            time.sleep(3)
        return slope(t, state, params)

    def close():
        while not flag.exists():
            time.sleep(0.05)
        running.sync(running.scheduler.close)

    problem = ring(solver=with_hooks(rhs_columns=stalls))
    quick = dask.config.set({"distributed.comm.timeouts.connect": "3s"})
    with quick, local_cluster() as running, Client(running, set_as_default=False, timeout=3) as client:
        closer = threading.Thread(target=close)
        closer.start()
        with pytest.raises(tw.TdbCurError, match="scheduler.*checkpoint"):
            run(problem, executor=client, checkpoint=tmp_path / "run.nc")
        closer.join()
    watched = with_hooks(
        rhs_rows=lambda t, state, params, rows, support: (
            times.append((t, state.shape[1])) or slope_on(t, state, params, rows, support)
        )
    )
    assert relative(run(ring(solver=watched), checkpoint=tmp_path / "run.nc").final, EXACT) < 1e-4
    assert min(t for t, width in times if width == 200) >= 0.25


@pytest.mark.parametrize(
    ("options", "message"), [({"executor": "tcp://x"}, "executor is a str"), ({"workers": 2.5}, "whole number")]
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(), **options)
