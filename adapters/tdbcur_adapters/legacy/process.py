"""Run a program once: in its own folder, with a time limit and no shell, leaving no process behind."""

import contextlib
import os
import re
import select
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tdbcur_adapters.legacy.kept import contents

STDOUT, STDERR = "stdout.txt", "stderr.txt"
TAIL_BYTES, TAIL_LINES = 2000, 20
SHELL = "/bin/sh"
# It reads a process group, and kills that when its input closes, as happens if this process is killed.
# If that comes before the group is named, it finds the program on Linux by the two files that it writes to.
GUARD = """
if read group; then read end; kill -s KILL -- "-$group"; exit; fi
for each in /proc/[0-9]*; do
    if [ "$each/fd/1" -ef "$1" ] || [ "$each/fd/2" -ef "$2" ]; then kill -s KILL -- "-${each#/proc/}"; fi
done
"""
# Seconds of a wait after which a worker's thread can be interrupted.
WAKING = 0.5


def run_program(command: list[str], folder: Path, stdin: Path | None, timeout: float) -> str:
    """What went wrong, or nothing."""
    with contextlib.ExitStack() as files:
        source = files.enter_context((stdin or Path(os.devnull)).open("rb"))
        out, errors = (files.enter_context((folder / name).open("wb")) for name in (STDOUT, STDERR))
        try:
            guard = files.enter_context(_guard(folder))
            process = subprocess.Popen(
                command, cwd=folder, stdin=source, stdout=out, stderr=errors, start_new_session=True
            )
        except OSError as error:
            return f"could not be started: {error.strerror}"
        try:
            guard(process.pid)
            code = _waited(process, timeout)
        finally:
            _kill(process)
    if code is None:
        return f"timed out after {timeout:g} s"
    return f"ended with exit code {code}" + (f" ({signal.strsignal(-code)})" if code < 0 else "") if code else ""


def verdict(folder: Path, log: str | None, failure: Sequence[str], success: Sequence[str]) -> str:
    """What the program's own words say went wrong, or nothing."""

    def printed(text: str) -> bool:
        pattern = re.compile(rb"\s+".join(map(re.escape, text.encode().split())), re.IGNORECASE)
        for path in _logs(folder, log).values():
            with contents(path) as data:
                if pattern.search(data):
                    return True
        return False

    for text in filter(printed, failure):
        return f"ended with exit code 0, but printed {text!r}"
    if success and not any(map(printed, success)):
        return f"ended with exit code 0, but did not print {' or '.join(map(repr, success))}"
    return ""


def tail(folder: Path, log: str | None) -> str:
    """The end of each log that holds text."""
    ends = ""
    for name, path in _logs(folder, log).items():
        with contents(path) as data:
            text = data[-TAIL_BYTES:].decode(errors="replace").strip()
        if text and (name != STDOUT or "\0" not in text):
            lines = ("".join(c if c.isprintable() or c == "\t" else "?" for c in line) for line in text.splitlines())
            ends += f"\nThe end of {name}:\n" + "\n".join(list(lines)[-TAIL_LINES:])
    return ends


def _logs(folder: Path, log: str | None) -> dict[str, Path]:
    return {name: folder / name for name in (STDERR, STDOUT, log) if name and (folder / name).is_file()}


@contextlib.contextmanager
def _guard(folder: Path) -> Iterator[Callable[[int], object]]:
    """A function that names a process group, which then cannot outlive this process."""
    if not os.path.exists(SHELL):
        yield lambda group: None
        return
    nowhere, command = subprocess.DEVNULL, [SHELL, "-c", GUARD, "guard", str(folder / STDOUT), str(folder / STDERR)]
    with subprocess.Popen(
        command, 0, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, start_new_session=True
    ) as sh:
        try:
            yield lambda group: sh.stdin and sh.stdin.write(b"%d\n" % group)
        finally:
            sh.kill()


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With its group, and with any process of its own that has left the group, as the ranks of an MPI job do."""
    strays = []
    if process.poll() is None:
        import psutil

        with contextlib.suppress(psutil.Error):
            strays = psutil.Process(process.pid).children(recursive=True)
    with contextlib.suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
    for stray in strays:
        with contextlib.suppress(psutil.Error):
            stray.kill()
    process.wait()


def _waited(process: "subprocess.Popen[bytes]", timeout: float) -> int | None:
    deadline = time.monotonic() + timeout
    if hasattr(os, "pidfd_open"):  # wait(timeout) polls, which doubles the time of a short run
        with contextlib.suppress(OSError), open(os.pidfd_open(process.pid), "rb", buffering=0) as handle:
            poll = select.poll()
            poll.register(handle)
            while (left := deadline - time.monotonic()) > 0 and not poll.poll(1e3 * min(left, WAKING)):
                pass
    try:
        return process.wait(max(0, deadline - time.monotonic()))
    except subprocess.TimeoutExpired:
        return None
