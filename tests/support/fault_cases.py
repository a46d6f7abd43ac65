"""Runs that are made in a child process, where they can be killed or be short of disk."""

import ctypes
import faulthandler
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
from scipy.linalg import solve_banded

import tdbcur_wrap as tw
from tdbcur_adapters import Executable, Sealed, Traced
from tdbcur_wrap.checkpoints import file as checkpoint
from tdbcur_wrap.parallel import backends
from tests.support.solvers import Y0, draws, ring, run, slope, with_hooks

CONTEXT = multiprocessing.get_context("forkserver")  # its children start at once, and inherit no threads
PRELOADED = "checkpoints.file", "checkpoints.log", "results.files"
CONTEXT.set_forkserver_preload(
    ["pytest", "loky", "psutil", "tdbcur_adapters", *(f"tdbcur_wrap.{m}" for m in PRELOADED)]
)


def started(target, *arguments):
    process = CONTEXT.Process(target=target, args=arguments)
    process.start()
    return process


def status(process):
    process.join(120)
    process.kill()
    return process.exitcode


def eventually(condition):
    """Its first true value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def noted(folder, count):
    """The processes that have put their ids in `folder`, once there are enough."""
    eventually(lambda: len([*folder.glob("pid-*")]) >= count)
    return [psutil.Process(int(path.name[4:])) for path in folder.glob("pid-*")]


def ended(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    try:
        return eventually(lambda: not any(map(alive, processes)))
    finally:
        for process in filter(alive, processes):
            process.kill()


def diffuses(t, dt, u, params):
    a = np.full(len(u), 3e3 * dt) * params["nu"]
    return solve_banded((1, 1), np.array([-a, 1 + 2 * a, -a]), u + dt * params["rate"] * (u - u**3))


def decays(params, times):
    return Y0 * np.exp(-np.outer(times, np.linspace(0, 100, 96) * params["nu"] + params["rate"]))


def solved(kind, **options):
    options |= {"tol": 1e-3, "progress": False}
    if kind == "whole":
        return tw.solve(Sealed(fine=decays), (0, 1), None, draws(60), **options)
    solver = {"solver": Traced(step=diffuses)} if kind == "implicit" else {}
    return run(ring(t_span=(0, 0.06), **solver), **{"method": tw.Windowed(window=2)} | options)


def saved(kind, folder):
    """With a checkpoint after every window."""
    checkpoint.INTERVAL, checkpoint.SAVING_SHARE = 0, 1e9
    solved(kind, checkpoint=folder / "run").save(folder / "result.nc")


def signalled(kind, folder, number, at):
    """The signal comes at a chosen call of a Python function, so a seed repeats it. With none, they are counted."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        if (calls := calls + 1) == at:
            os.kill(os.getpid(), number)

    sys.settrace(count)
    saved(kind, folder)
    sys.settrace(None)
    (folder / "calls").write_text(str(calls))


def short_of_disk(kind, folder, room, what):
    """No file may pass `room` bytes. It exits with 3 after an error that gives the remedy."""
    solution = solved(kind) if what == "result.nc" else None
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    try:
        solution.save(folder / what) if solution else saved(kind, folder)
    except tw.TdbCurError as error:
        sys.exit(3 if f"Cannot write {folder / what}" in str(error) and "Free some space" in str(error) else 4)


def stalls(folder, workers):
    """After two windows, a call never returns. On a worker it holds the interpreter lock."""
    parent = os.getpid()

    def columns(t, state, params):
        if 0.6649 < t < 0.6651 and (workers == 1 or os.getpid() != parent):
            (folder / f"pid-{os.getpid()}").touch()
            lock = ctypes.create_string_buffer(64)
            while True:
                time.sleep(0.05) if workers == 1 else ctypes.PyDLL(None).pthread_mutex_lock(lock)
        return slope(t, state, params)

    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may be run under nohup
    os.setpgid(0, 0)
    os.dup2(os.open(folder / "errors", os.O_WRONLY | os.O_CREAT), 2)
    checkpoint.INTERVAL, backends.SHARED_MEMORY = 1e9, folder
    run(ring(solver=with_hooks(rhs_columns=columns)), workers=workers, checkpoint=folder / "run.nc")


def endless_program(folder, **options):
    """It notes its own process and a child."""
    script = 'sleep 600 & touch "$0/pid-$$" "$0/pid-$!"; wait'
    program = Executable(["sh", "-c", script, str(folder), "{{nu}}"], folder=folder / "runs")
    tw.solve_full(Sealed(fine=program), (0, 1), None, {"nu": [1.0]}, **options)


def stalls_once_the_program_starts(folder):
    """As on a busy machine, where the program may get ahead of the process that started it."""
    start = subprocess.Popen.__init__

    def slowly(self, *arguments, **options):
        start(self, *arguments, **options)
        time.sleep(600 if options.get("cwd") else 0)

    subprocess.Popen.__init__ = slowly
    endless_program(folder)


def signals_itself(folder, setting):
    """SIGTERM comes within the solver, which catches everything."""
    parent = os.getpid()

    def fine(params, times):
        try:
            if setting == "forked":
                (child := multiprocessing.get_context("fork").Process(target=signal.raise_signal, args=(15,))).start()
                assert status(child) == -15
            else:
                os.kill(parent, signal.SIGTERM)
                time.sleep(0.01)
        except BaseException:
            return np.zeros((len(times), 1))
        return np.ones((len(times), 1))

    with (folder / "handled").open("w") as file:
        if setting == "compiled":
            faulthandler.register(signal.SIGTERM, file)
        elif setting in ("ignored", "own"):
            signal.signal(signal.SIGTERM, signal.SIG_IGN if setting == "ignored" else lambda *_: file.write("!"))
        for _ in range(2):  # the handler must outlast a run
            solution = tw.solve_full(Sealed(fine=fine), (0, 1), None, {"nu": [1.0]}, checkpoint=folder / "run")
            assert solution.final.to_dense().all()
            if setting != "forked":
                signal.raise_signal(signal.SIGTERM)
