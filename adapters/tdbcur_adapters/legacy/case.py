"""List the files of a case folder, which is copied for each run."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from tdbcur_adapters.legacy.kept import FOLDER, by_version, contents
from tdbcur_wrap import InputError

MOST_FILES = 10_000
NEVER_COPIED = FOLDER, ".git", "__pycache__", ".DS_Store"
# Double braces before a name, or after one, in UTF-8 or UTF-16.
BRACES = re.compile(rb"\{\0?\{\0?(?:\s\0?)*[A-Za-z_\x80-\xff]|\{[A-Za-z_]\w*\}\}")


@dataclass(frozen=True)
class Listing:
    """By name within the case."""

    folders: list[str]
    copies: dict[str, Path]
    templates: dict[str, str]
    paths: dict[str, Path]


class Case:
    """`templates` and `ignore` hold names or patterns. With no `templates`, any file with a placeholder is one."""

    def __init__(self, root: Any, templates: Sequence[str] | None, ignore: Sequence[str], runs: Path) -> None:
        if not isinstance(root, str | os.PathLike) or not os.path.isdir(root):
            raise InputError(f"case is {root!r:.80}, which is not a folder. Give the path of one.")
        self.root, self._runs = Path(root).absolute(), runs.resolve()
        self._templates, self._ignore = templates, (*NEVER_COPIED, *ignore)
        if self.root.resolve() == self._runs:
            raise InputError(f"{root} is both the case and the folder for runs. Give another folder=.")
        names = self.listing(set()).templates
        for pattern in templates or ():
            if not any(_matches(name, [pattern]) for name in names):
                raise InputError(f"templates has {pattern!r}, but {root} has no such file. Give names within it.")

    def listing(self, replaced: set[str]) -> Listing:
        """The case as it is now, less the files that a run writes for itself."""
        listing = Listing([], {}, {}, {})
        for count, (name, path) in enumerate(self._walk(self.root, "", ())):
            if count == MOST_FILES:
                raise InputError(f"{self.root} holds over {MOST_FILES:,} files. Leave some out with ignore=.")
            if path.is_dir():
                listing.folders.append(name)
            elif name not in replaced:
                if not path.is_file():
                    raise InputError(f"{path} is a broken link, or not a file. Mend it, or name it in ignore=.")
                listing.paths[name] = path
                if _has_placeholder(path) if self._templates is None else _matches(name, self._templates):
                    listing.templates[name] = template_text(path)
                else:
                    listing.copies[name] = path
        return listing

    def _walk(self, folder: Path, prefix: str, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
        """Links are followed, so that no run can write through one to a file that another reads."""
        if (real := folder.resolve()) in above:
            raise InputError(f"{folder} links to a folder that holds it. Remove the link, or name it in ignore=.")
        for path in sorted(folder.iterdir()):
            name, is_folder = prefix + path.name, path.is_dir()
            if not _matches(name, self._ignore) and not (is_folder and path.resolve() == self._runs):
                yield name, path
                if is_folder:
                    yield from self._walk(path, name + "/", (*above, real))


@by_version
def template_text(path: Path) -> str:
    """Bytes that are not UTF-8 pass through as they are."""
    text = path.read_bytes().decode("utf-8-sig", "surrogateescape")
    if "\0" in text:
        raise InputError(f"The template {path} is in UTF-16, or is not text. Save it as UTF-8.")
    return text


@by_version
def _has_placeholder(path: Path) -> bool:
    with contents(path) as data:
        return (data[:2] in (b"\xff\xfe", b"\xfe\xff") or data.find(b"\0") < 0) and bool(BRACES.search(data))


def _matches(name: str, patterns: Sequence[str]) -> bool:
    """A pattern with no slash fits a file in any subfolder."""
    return any(
        name == (whole := os.path.normpath(pattern))
        or fnmatchcase(name if "/" in pattern.rstrip("/") else PurePosixPath(name).name, whole)
        for pattern in patterns
    )
