"""Replace a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tdbcur_wrap.base.signals import unbroken
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.storage.scratch import clear_leftovers, scratch


def require_writable(path: Path) -> None:
    """Raise now, rather than after a long run, if `path` cannot be written."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is missing or read-only. Make it, or choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block ends well."""
    require_writable(path)
    target = path.resolve()
    clear_leftovers(target.parent)
    try:
        with unbroken(), scratch(target.parent) as folder:
            yield (temporary := folder / "unfinished")
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}. Free some space, or choose another place.") from error
