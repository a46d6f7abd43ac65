import time
from pathlib import Path

import pytest

from tdbcur_adapters.legacy import process


@pytest.fixture
def timeout_starts_late(monkeypatch):
    """A program's time starts once it has ended, or has written the file `child` to show that it hangs.

    So a short timeout stops the same runs on a slow machine as on a fast one.
    """
    waited, seen = process._waited, set()

    def late(program, timeout):
        deadline = time.monotonic() + 60
        while program.poll() is None and time.monotonic() < deadline:
            if hung := {each for each in Path().glob("tdbcur-runs/*/child") if each.read_text()} - seen:
                seen.update(hung)
                break
            time.sleep(0.01)
        return waited(program, timeout)

    monkeypatch.setattr(process, "_waited", late)
