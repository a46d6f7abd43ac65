"""Copy a simulation's input into memory, so that it can run in a scratch folder and write nowhere else.

Only the files that `mfsim.nam` leads to are read. A path that would leave the scratch folder is rewritten.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray

from tdbcur_wrap import InputError

SIMULATION = "mfsim.nam"
_PATH = rb"""[ \t,]+(?P<path>'[^'\r\n]*'|"[^"\r\n]*"|[^\s,]+)"""
# Any file may name others after these words. The rest of a line is matched too, where it is a comment.
REFERENCE = re.compile(rb"(?:[#!]|//)[^\n]*|(?<![^\s,])(?P<word>FILEIN|FILEOUT|OPEN/CLOSE)" + _PATH, re.IGNORECASE)
# A name file has them after a type, such as NPF6 or GWF6-GWF6.
NAMED = re.compile(rb"^(?P<word>[ \t]*(?:\w+6(?:-\w+6)?|LIST))(?![ \t,]+FILE(?:IN|OUT)\s)" + _PATH, re.I | re.M)
MODEL_TYPE = re.compile(rb"(GWF|GWT|GWE|PRT|CHF|OLF|SWF)6")
GRID_DATA = re.compile(rb"^[ \t]*BEGIN[ \t]+GRIDDATA[^\n]*\n(.*?)^[ \t]*END\b", re.I | re.M | re.S)
# The line that begins an array. All others begin with a number, a comment, or a word that says where the numbers are.
ARRAY_NAME = re.compile(rb"^[ \t]*(?!CONSTANT|INTERNAL|OPEN/CLOSE)([A-Z]\w*)", re.I | re.M)


class InputFiles:
    """`contents` has each file by its path in the scratch folder, and `sources` are the user's own."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"folder is {folder!r:.60}. Give the path of the folder that holds {SIMULATION}.")
        self.folder = Path(folder).expanduser().resolve()
        if self.folder.name == SIMULATION and self.folder.is_file():
            self.folder = self.folder.parent
        if not (self.folder / SIMULATION).is_file():
            raise InputError(f"There is no {SIMULATION} in {self.folder}. Give the folder of a MODFLOW 6 simulation.")
        self.contents: dict[str, bytes] = {}
        self.outputs: set[str] = set()
        self.listings: set[str] = set()  # those among the outputs that the user has named
        self.sources: dict[Path, str] = {}
        self._copy(SIMULATION, names=True)

    def count(self, name: str, words: str) -> int:
        """The lines of a file that begin with these words, for the few things that the library does not show."""
        pattern = rb"^[ \t]*" + words.encode().replace(b" ", rb"[ \t]+") + rb"\b"
        return len(re.findall(pattern, self.contents.get(name, b""), re.I | re.M))

    def with_arrays(self, name: str, arrays: Mapping[str, NDArray[np.float64]]) -> bytes:
        """The package's file, with these arrays in its GRIDDATA block."""
        text = self.contents[name]
        if not (block := GRID_DATA.search(text)):
            raise InputError(f"{name} has no GRIDDATA block in which to put {', '.join(arrays)}. Add one.")
        _, *parts = ARRAY_NAME.split(block[1])
        kept = [
            tag + rest for tag, rest in zip(parts[::2], parts[1::2], strict=True) if tag.decode().lower() not in arrays
        ]
        new = ["\n".join([tag, "INTERNAL", *map(repr, values.tolist()), ""]).encode() for tag, values in arrays.items()]
        return b"".join([text[: block.start(1)], *kept, *new, text[block.end(1) :]])

    def _copy(self, given: str, *, names: bool = False) -> str:
        source, name = self._place(given)
        if name in self.contents:
            return name
        try:
            text = self.contents[name] = source.read_bytes()
        except (FileNotFoundError, NotADirectoryError):  # it may be another model's output. If not, MODFLOW will say
            return name
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}. Check the file.") from None
        if b"\0" not in text[:1024]:
            text = NAMED.sub(self._followed, text) if names else text
            lower = text.lower()  # searching it is far quicker than the pattern, in a large array
            found = any(word in lower for word in (b"filein", b"fileout", b"open/close"))
            self.contents[name] = REFERENCE.sub(self._followed, text) if found else text
        return name

    def _followed(self, match: re.Match[bytes]) -> bytes:
        if not match["word"]:
            return match[0]
        word, given = match["word"].strip().upper(), os.fsdecode(match["path"].strip(b"'\""))
        if word in (b"FILEOUT", b"LIST"):
            self.outputs.add(name := self._place(given, output=True)[1])
            self.listings.update([name] * (word == b"LIST"))
        else:
            name = self._copy(given, names=bool(MODEL_TYPE.fullmatch(word)))
        quote = b'"' if "'" in name else b"'"
        return match[0] if name == given else match["word"] + b" " + quote + os.fsencode(name) + quote

    def _place(self, given: str, *, output: bool = False) -> tuple[Path, str]:
        """The user's file, and its path in the scratch folder. A path may have been written on Windows."""
        path = PurePosixPath(given if (self.folder / given).exists() and os.sep == "/" else given.replace("\\", "/"))
        source = self.folder / path
        leaves = path.is_absolute() or ".." in path.parts or ":" in given
        if output and not leaves:
            return source, str(path)
        return source, self.sources.setdefault(
            source, f"outside/{len(self.sources)}/{path.name}" if leaves else str(path)
        )
