"""Keep finished runs, and tell whether one still answers for its inputs."""

import contextlib
import functools
import hashlib
import json
import mmap
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from tdbcur_wrap import InputError

FOLDER, RECORD = "tdbcur-runs", "tdbcur-run.json"
FORMAT, FORMAT_VERSION = "tdbcur-wrap run", 2
# A comment that tells when a file was written, as flopy puts at the top of each. It is sought in the first bytes.
STAMP = re.compile(
    rb"^[ \t]*(?:[#!%;]+|//|<!--)(?![ \t]*(?:define|include|set)\b)[^\n\"'=]*\b(?:generated|created|written|saved)\b"
    rb"[^\n\"'=<>]*\d:\d\d:\d\d[^\n\"'=<>]*(?:-->)?\r?$",
    re.IGNORECASE | re.MULTILINE,
)
STAMP_BYTES = 512
# The start of a path that leads out of the run's folder, and the rest of its line. A redirection's target is no input.
OUTSIDE = re.compile(
    rb"(?:(?<![\w./!}*<-])(?<![\s>]>)(?<![\s>]> )|(?<=-\w)|(?<=\s<)|(?<=file://))(?=((?:\.\./|/)[^\s/][^\r\n\0]{0,1000}))"
)
PATH_ENDS = rb"[\s\"',;:()<>|&\]}]", rb"[\"'<]", rb"\s*$"
T = TypeVar("T")


def version(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


def by_version(function: Callable[[Path], T]) -> Callable[[Path], T]:
    """Remember a function of a file until the file changes."""
    cached = functools.lru_cache(2**14)(lambda path, _: function(path))
    return functools.wraps(function)(lambda path: cached(path, version(path)))


@contextlib.contextmanager
def contents(path: Path) -> Iterator[Any]:
    """A file's bytes, without holding them in memory."""
    with path.open("rb") as file:
        if not os.fstat(file.fileno()).st_size:
            yield b""
        else:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                yield data


@by_version
def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@by_version
def unstamped_digest(path: Path) -> str:
    with path.open("rb") as file:
        start = hashlib.sha256(unstamped(file.read(STAMP_BYTES)))
        return hashlib.file_digest(file, lambda: start).hexdigest()


def unstamped(data: bytes) -> bytes:
    head, newline, rest = data[:STAMP_BYTES].rpartition(b"\n")
    return data if b"\0" in head else STAMP.sub(b"", head) + newline + rest + data[STAMP_BYTES:]


def paths_in(text: Any) -> set[str]:
    """What may be paths of files outside the run's folder."""
    rests = {found[1] for found in OUTSIDE.finditer(text)} if text.find(b"/") >= 0 else set()
    return {os.fsdecode(re.split(end, rest, maxsplit=1)[0]) for rest in rests for end in PATH_ENDS}


@by_version
def paths_in_file(path: Path) -> set[str]:
    with contents(path) as data:
        return paths_in(data) if data.find(b"\0") < 0 else set()


class KeptRun:
    """The place of one run. `named` holds what may be paths of other files that it reads, as seen from there."""

    def __init__(self, folder: Path, output: str, named: Iterable[str]) -> None:
        self.folder, self._output, self._named = folder, output, list(named)

    def outside(self) -> dict[str, Path]:
        """The named files that exist now."""
        paths = {name: name if os.path.isabs(name) else os.path.normpath(self.folder / name) for name in self._named}
        return {
            name: Path(path)
            for name, path in paths.items()
            if not path.startswith(("/proc/", "/sys/", "/dev/")) or path.startswith("/dev/shm/")
            if os.path.isfile(path) and os.access(path, os.R_OK)
        }

    def is_whole(self) -> bool:
        try:
            record = json.loads((self.folder / RECORD).read_bytes())
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.folder} is from a newer release. Upgrade tdbcur-wrap, or give another folder=."
                )
            return record["output"] == digest(self.folder / self._output) and self._read_the_same(record)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def keep(self, finished: Path, command: list[str], before: dict[str, tuple[int, int, int]]) -> None:
        """Move a finished run here. `before` holds the versions that the files outside had as it began."""
        now = self.outside()
        read = {name: unstamped_digest(path) for name, path in now.items() if before.get(name) == version(path)}
        record = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "command": command,
            "output": digest(finished / self._output),
            "read": read,
            "written": sorted((now.keys() | before.keys()) - read.keys()),
        }
        (finished / RECORD).write_text(json.dumps(record))
        if not self.is_whole():
            shutil.rmtree(self.folder, ignore_errors=True)
            try:
                finished.rename(self.folder)
            except OSError:
                if not self.is_whole():  # otherwise another process has made the same run meanwhile
                    raise
        shutil.rmtree(finished, ignore_errors=True)

    def forget(self) -> None:
        """The folder stays to be looked at, until the run is made again."""
        (self.folder / RECORD).unlink(missing_ok=True)

    def _read_the_same(self, record: dict[str, Any]) -> bool:
        now = self.outside()
        if record["format_version"] == 1:  # it has no checksums of these files, so their age decides
            made = version(self.folder / RECORD)[0]
            return all(max(version(path)[:2]) <= made for path in now.values())
        read = {name: unstamped_digest(path) for name, path in now.items() if name not in record["written"]}
        return bool(read == record["read"])
