"""Run a program once: in its own folder, with a time limit and no shell, leaving no process behind."""

import contextlib
import os
import select
import signal
import subprocess
from pathlib import Path

STDOUT, STDERR = "stdout.txt", "stderr.txt"
TAIL_BYTES = 2000


def run_program(command: list[str], folder: Path, stdin: Path | None, timeout: float) -> str:
    """What went wrong, or nothing."""
    with contextlib.ExitStack() as files:
        source = files.enter_context((stdin or Path(os.devnull)).open("rb"))
        out, errors = (files.enter_context((folder / name).open("wb")) for name in (STDOUT, STDERR))
        try:
            process = subprocess.Popen(
                command, cwd=folder, stdin=source, stdout=out, stderr=errors, start_new_session=True
            )
        except OSError as error:
            return f"could not be started: {error.strerror}"
        try:
            code = _waited(process, timeout)
        finally:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
            process.wait()
    if code is None:
        return f"timed out after {timeout:g} s"
    return f"ended with exit code {code}" + (f" ({signal.strsignal(-code)})" if code < 0 else "") if code else ""


def tail(folder: Path) -> str:
    """The end of stderr, or of stdout if stderr is empty."""
    for name in STDERR, STDOUT:
        with (folder / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
            text = file.read().decode(errors="replace").strip()
        if text:
            return f"\nThe end of {name}:\n" + "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)
    return ""


def _waited(process: "subprocess.Popen[bytes]", timeout: float) -> int | None:
    try:
        if hasattr(os, "pidfd_open"):  # wait(timeout) polls, which doubles the time of a short run
            with contextlib.suppress(OSError), open(os.pidfd_open(process.pid), "rb", buffering=0) as handle:
                poll = select.poll()
                poll.register(handle)
                if not poll.poll(min(1e3 * timeout, 2**31 - 1)):
                    timeout = max(0, timeout - 2**31 / 1e3)
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
