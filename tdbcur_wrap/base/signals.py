"""Let SIGTERM and SIGHUP unwind a run, as Ctrl-C does, before they end the process."""

import ctypes
import gc
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

SIGNALS = (signal.SIGTERM, signal.SIGHUP) if os.name == "posix" else ()
# The address of a signal's handler, or None for the default. `signal.getsignal` misses one that compiled code has set.
_handler_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))


class Stopped(BaseException):
    """A signal came. It never reaches the user, since the process ends first."""


@dataclass
class _State:
    taken: dict[int, int] = field(default_factory=dict)  # the signals that are handled here, and by which address
    received: int = 0
    held: bool = False


_state = _State()


@contextmanager
def stoppable() -> Iterator[None]:
    """A signal that would end the process at once raises `Stopped` instead, and ends it after the block.

    It does nothing outside the main thread, or to a signal that is ignored or has a handler.
    """
    if _state.taken or not _in_main_thread():
        yield
        return
    try:
        try:
            for number in SIGNALS:
                if _handler_of(number) is None:
                    signal.signal(number, _handle)
                    _state.taken[number] = _handler_of(number)
            yield
        except BaseException as error:
            if _state.received:
                if isinstance(error, Exception):  # such as a checkpoint that could not be saved
                    with suppress(OSError):
                        traceback.print_exception(error, limit=0, chain=False)
                traceback.clear_frames(error.__traceback__)
            raise
        finally:
            _state.held = True
    finally:
        if received := _released():
            _end(received)


@contextmanager
def unbroken() -> Iterator[None]:
    """A signal that comes within the block waits for its end."""
    if not _in_main_thread() or _state.held or _state.received:
        yield
        return
    with stoppable():
        _state.held = True
        try:
            yield
        finally:
            _state.held = False
        stop_if_signalled()


@contextmanager
def blocked() -> Iterator[None]:
    """A process that is started within the block does not get these signals."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS) if SIGNALS else None
    try:
        yield
    finally:
        if before is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def stop_if_signalled() -> None:
    """For after a call of the solver. If that has caught `Stopped`, what it returned cannot be trusted."""
    if _state.received and _in_main_thread():
        raise Stopped


def _handle(number: int, frame: object) -> None:
    if not _state.received:  # a second signal must not cut short the tidying
        _state.received = number
        if not _state.held:
            raise Stopped


def _released() -> int:
    """Give back the signals, but for any that the user has since taken. The result is the one that came, or 0."""
    for number, address in _state.taken.items():
        if signal.getsignal(number) is _handle and _handler_of(number) == address:
            signal.signal(number, signal.SIG_DFL)
    received, _state.taken, _state.received, _state.held = _state.received, {}, 0, False
    return received


def _end(number: int) -> None:
    gc.collect()  # the workers' semaphores are removed with their last references
    for stream in sys.stdout, sys.stderr:
        with suppress(Exception):  # the terminal may be gone
            stream.flush()
    signal.raise_signal(number)
    raise SystemExit(128 + number)  # a container's first process is immune to the default action


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


if SIGNALS:
    os.register_at_fork(after_in_child=_released)
