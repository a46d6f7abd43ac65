"""Keep the columns' history where it was made. It is by far the largest thing in a window, and little of it is read."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array


class SharedMemory:
    """Gives a worker room for its part of a history. This one sends that part back whole."""

    def allot(self, slot: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Array, Any]:
        """The array, and a small ticket from which `Backend.take` can read it."""
        array = np.empty(shape, dtype)
        return array, array


@dataclass(frozen=True)
class FileSharedMemory(SharedMemory):
    """For workers on this machine: files that both sides map into memory."""

    folder: Path

    def allot(self, slot: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Array, Any]:
        path = self.folder / f"{slot}.npy"
        try:
            array = _mapped(path, shape, dtype)
            if hasattr(os, "posix_fallocate"):  # if others took the room, a write to the map would kill the worker
                with path.open("rb+") as file:
                    os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        except OSError:
            path.unlink(missing_ok=True)
            return super().allot(slot, shape, dtype)
        return np.asarray(array), path


def _mapped(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """The last window's file if it fits, since new pages cost more than the columns of a quick solver do."""
    with suppress(OSError, ValueError):
        if (array := np.lib.format.open_memmap(path, "r+")).shape == shape and array.dtype == dtype:
            return array
    return np.lib.format.open_memmap(path, "w+", dtype, shape)


# On a Dask worker: for each run, its latest sweep and that sweep's parts.
HELD: dict[str, tuple[int, dict[int, Array]]] = {}


@dataclass(frozen=True)
class DaskSharedMemory(SharedMemory):
    run: str
    sweep: int

    def allot(self, slot: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Array, Any]:
        from distributed import get_worker

        if HELD.get(self.run, (-1,))[0] < self.sweep:
            HELD[self.run] = self.sweep, {}
        array = np.empty(shape, dtype)
        if HELD[self.run][0] == self.sweep:  # otherwise this task was abandoned
            HELD[self.run][1][slot] = array
        return array, (get_worker().address, slot)


def read_held(run: str, slot: int, index: Any) -> Array:
    return HELD[run][1][slot][index]


class RemoteHistory:
    """The parts side by side, as a (calls, n, r) array of which only what is indexed is fetched.

    The index is one call, a slice of calls, or `[:, rows]`.
    """

    def __init__(self, take: Any, tickets: list[Any], calls: range, like: Array) -> None:
        self._take, self._tickets, self._calls, self._like = take, tickets, calls, like
        self.shape, self.dtype, self.size = (len(calls), *like.shape), like.dtype, len(calls) * like.size

    def __len__(self) -> int:
        return len(self._calls)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return RemoteHistory(self._take, self._tickets, self._calls[index], self._like)
        calls = self._calls
        own = (slice(calls.start, calls.stop, calls.step), *index[1:]) if isinstance(index, tuple) else calls[index]
        return np.concatenate([self._take(ticket, own) for ticket in self._tickets], axis=-1)

    def take(self, rows: Array, axis: int) -> Array:
        return self[(slice(None),) * axis + (rows,)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:, :], dtype)
