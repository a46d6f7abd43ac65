"""Work out one run of a program: its command, the files in its folder, and the name under which it is kept."""

import hashlib
import json
import os
import shlex
import shutil
import stat
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import existing_file, listed
from tdbcur_adapters.legacy import kept
from tdbcur_adapters.legacy.arrays import array_file
from tdbcur_adapters.legacy.case import Case, Listing, template_text
from tdbcur_adapters.legacy.process import STDERR, STDOUT
from tdbcur_adapters.legacy.template import filled_command, filled_file, filled_name
from tdbcur_adapters.legacy.values import Values
from tdbcur_wrap import InputError

STDIN = "stdin.txt"
# A larger file of a case is taken for data, and is not searched for another tool's placeholders.
MOST_SEARCHED_BYTES = 2**22


@dataclass(frozen=True)
class ProgramRun:
    """Files are named within the run's folder. `places` lists where a kept run may be; a new one goes in the first."""

    command: list[str]
    folders: list[str]
    copies: dict[str, Path]
    written: dict[str, bytes]
    sources: dict[str, Path]
    stdin: str | None
    output: str
    log: str | None
    places: list[kept.KeptRun]

    def lay_out(self, folder: Path) -> None:
        parents = (os.path.dirname(name) for name in (*self.written, self.output, self.log or ""))
        for name in {*self.folders, *parents}:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, path in self.copies.items():
            shutil.copyfile(path, folder / name)
        for name, data in self.written.items():
            (folder / name).write_bytes(data)
        for name, path in (self.sources | self.copies).items():
            (folder / name).chmod(stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR)


class RunRecipe:
    """What all of a program's runs share. `job` fills in one sample's values."""

    def __init__(
        self,
        command: Any,
        template: Any,
        names: tuple[str | None, str | None, str | None],
        files: Sequence[Any],
        case: Case | None,
        arrays: Mapping[str, Any],
        folder: Path,
    ) -> None:
        input, output, log = names
        self._input, self._output = _name("input", input, STDIN), _name("output", output, STDOUT)
        self._log = None if log is None else _name("log", log)
        self._files = [existing_file("A file in files", each) for each in files]
        self._arrays = {_name("A name in arrays", name): array_file(name, each) for name, each in arrays.items()}
        self._case, self._folder, self._piped = case, folder, input is None and template is not None
        self._template = None if template is None else template_text(existing_file("template", template))
        self._where = f"the template {Path(template or '').name}" + (f" for {input}" if input else "")
        own = self._own_names(self._input, self._output, self._log, list(self._arrays))
        self._command, self._programs = self._resolved(command, own | {self._input})

    def job(self, values: Values) -> ProgramRun:
        input, output, log = (filled_name(name or "", values) for name in (self._input, self._output, self._log))
        arrays = {filled_name(name, values): write(values) for name, write in self._arrays.items()}
        listing = self._listing(self._own_names(input, output, log, list(arrays)))
        command = filled_command(self._command, values)
        texts = {
            name: _encoded(filled_file(template, values, f"the case's file {name}"))
            for name, template in listing.templates.items()
        }
        text = _encoded(filled_file(self._template or "", values, self._where))

        def place(digest: Any, text: bytes, *more: Any) -> Path:
            words = [Path(word).name if Path(word) in self._programs else word for word in command]
            digests = [digest(path) for path in (*self._programs, *self._files)]
            identity = json.dumps([words, digests, [path.name for path in self._files], input, output, *more])
            return self._folder / hashlib.sha256(identity.encode() + text).hexdigest()[:32]

        others = {name: kept.unstamped_digest(path) for name, path in listing.copies.items()}
        others |= {name: hashlib.sha256(kept.unstamped(data)).hexdigest() for name, data in texts.items()}
        others |= {name: hashlib.sha256(data).hexdigest() for name, data in arrays.items()}
        places = [place(kept.unstamped_digest, kept.unstamped(text), *sorted(others.items()))]
        if not others:
            old = _encoded(filled_file(self._template or "", values, self._where, as_format_1=True))
            places.append(place(kept.digest, old))
        named = _named(command[1:], [text, *texts.values()], listing, values) - set(map(str, self._programs))
        return ProgramRun(
            command,
            listing.folders,
            listing.copies | {path.name: path for path in self._files},
            texts | arrays | ({} if self._template is None else {input: text}),
            {name: listing.paths[name] for name in texts},
            input if self._piped else None,
            output,
            log or None,
            [kept.KeptRun(each, output, named) for each in dict.fromkeys(places)],
        )

    def sources(self) -> Iterator[tuple[str, str]]:
        """Each text that might have been meant to hold a placeholder, after the name of its place."""
        yield from (("the command", word) for word in self._command[1:])
        yield self._where, self._template or ""
        for name, path in self._listing({self._output, self._log or ""}).paths.items():
            if path.stat().st_size <= MOST_SEARCHED_BYTES and b"\0" not in (data := path.read_bytes()):
                yield f"the case's file {name}", data.decode(errors="replace")

    def _listing(self, replaced: set[str]) -> Listing:
        return self._case.listing(replaced) if self._case else Listing([], {}, {}, {})

    def _own_names(self, input: str, output: str, log: str | None, arrays: list[str]) -> set[str]:
        """The files that a run is given or writes, apart from the case."""
        results = {output, log or output, STDOUT, STDERR, kept.RECORD}
        names = [input, *results, *arrays, *(path.name for path in self._files)]
        if len(set(names)) < len(names):
            raise InputError(
                f"A run's folder would hold {sorted(names)}. Give each its own name, so that no old output is read."
            )
        return set(names) - ({input} if self._template is None else set())

    def _resolved(self, command: Any, own: set[str]) -> tuple[list[str], list[Path]]:
        """The command with whole paths, since it runs elsewhere; and the files in it, which identify the program."""
        if isinstance(command, str | os.PathLike):
            command = [command] if os.path.isfile(command) else _split(os.fspath(command))
        program, *arguments = [str(each) for each in listed(command)] or [""]
        in_case = self._listing(own).paths
        paths = {
            each: Path(each).absolute()
            for each in arguments
            if os.path.normpath(each) not in own | in_case.keys() and os.path.isfile(each)
        }
        arguments = [str(paths.get(each, each)) for each in arguments]
        copied = in_case.get(os.path.normpath(program))
        if copied and os.access(copied, os.X_OK) and ("/" in program or not shutil.which(program)):
            return [os.path.join(".", os.path.normpath(program)), *arguments], list(paths.values())
        on_path, here = shutil.which(program), shutil.which(os.path.abspath(program))
        if on_path and here and not os.path.samefile(on_path, here):
            raise InputError(f"{program!r} is both {on_path} and {here}. Give one of those paths.")
        if not (found := on_path or here):
            raise InputError(
                f"There is no program {program!r}, or it may not be executed. Put it on the PATH, or give its path."
            )
        return [os.path.abspath(found), *arguments], [Path(os.path.abspath(found)), *paths.values()]


def _named(arguments: list[str], texts: list[bytes], listing: Listing, values: Values) -> set[str]:
    """What may be paths of files that the run reads from outside its folder."""
    arrays = [np.ravel(values.params[name]) for name in values.params if name in values.used]
    words = [*arguments, *(word for array in arrays if array.dtype.kind == "U" for word in array.tolist())]
    found = [kept.paths_in(text) for text in (*texts, *map(_encoded, words))]
    return set().union(*found, *map(kept.paths_in_file, listing.copies.values()))


def _split(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError as error:
        raise InputError(f"Cannot split the command {command!r}: {error}. Give a list of words.") from None


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _name(what: str, name: Any, default: str = "") -> str:
    name = (name or default) if isinstance(name, str | None) else name
    if not isinstance(name, str) or os.path.isabs(name) or ".." in Path(name).parts or not Path(name).parts:
        raise InputError(
            f"{what} is {name!r}. Give a name within the run's own folder, so that runs never share a file."
        )
    return os.path.normpath(name)
