"""The checkpoint of whole runs: a file that each is added to as it ends.

After `SIGNATURE` and the format version come records: a length, a CRC-32, and that many bytes of an `.npz` file. The
first names the inputs. One that a kill or a full disk has cut short is dropped.
"""

import io
import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tdbcur_wrap.checkpoints.file import checkpoint_path, require_same_inputs
from tdbcur_wrap.checkpoints.rerun import require_same_runs
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.models.kinds.sealed import WholeRun
from tdbcur_wrap.stepping.sealed import Source
from tdbcur_wrap.storage.atomic import replacing

SIGNATURE, VERSION = b"tdbcur-wrap run log\n", 1
HEAD, RECORD = struct.Struct(f"<{len(SIGNATURE)}sI"), struct.Struct("<QI")


class RunLog:
    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        self._path, self._identity = checkpoint_path(path), identity
        if not self._path.exists():
            with replacing(self._path) as temporary:
                temporary.write_bytes(HEAD.pack(SIGNATURE, VERSION) + _record(identity))
        self._end = 0

    def runs(self) -> Iterator[dict[str, Any]]:
        """Those in the file. They must all be read before one is added."""
        records = self._records()
        if (inputs := next(records, None)) is None:
            raise InputError(f"{self._path} is truncated or damaged. Copy it again, or choose another path.")
        require_same_inputs(self._path, self._identity, inputs)
        yield from records

    def require_same_solver(self, source: Source, model: str, saved: Mapping[int, WholeRun]) -> None:
        require_same_runs(self._path, source, model, saved)

    def add(self, run: dict[str, Any]) -> None:
        record = _record(run)
        try:
            with self._path.open("r+b") as file:
                file.truncate(file.seek(self._end))
                file.write(record)
        except OSError as error:
            raise InputError(
                f"Cannot write {self._path}: {error}. Free some space; the same call then carries on."
            ) from error
        self._end += len(record)

    def _records(self) -> Iterator[dict[str, Any]]:
        with self._path.open("rb") as file:
            signature, version = HEAD.unpack(file.read(HEAD.size).ljust(HEAD.size))
            if signature != SIGNATURE:
                raise InputError(f"{self._path} is no checkpoint of whole runs. Move it, or choose another path.")
            if version > VERSION:
                raise InputError(f"{self._path} has format version {version}, which is newer. Upgrade tdbcur-wrap.")
            size = os.fstat(file.fileno()).st_size
            while len(head := file.read(RECORD.size)) == RECORD.size:
                length, checksum = RECORD.unpack(head)
                if not 0 < length <= size - file.tell():
                    return
                body, self._end = file.read(length), file.tell()
                if zlib.crc32(body) == checksum:  # otherwise that run is made again
                    with np.load(io.BytesIO(body)) as arrays:
                        yield json.loads(arrays["json"].item()) | {k: arrays[k] for k in arrays if k != "json"}


def _record(contents: dict[str, Any]) -> bytes:
    arrays: dict[str, Any] = {name: each for name, each in contents.items() if isinstance(each, np.ndarray)}
    body, rest = io.BytesIO(), {name: each for name, each in contents.items() if name not in arrays}
    np.savez(body, json=np.array(json.dumps(rest).encode()), **arrays)
    return RECORD.pack(body.tell(), zlib.crc32(body.getvalue())) + body.getvalue()
