"""A run that is killed, or that fills the disk, spoils no file and carries on to the same result."""

import shutil
import signal

import numpy as np
import pytest

import tdbcur_wrap as tw
from tdbcur_wrap.checkpoints import file as checkpoint
from tests.support.fault_cases import short_of_disk, signalled, solved, started, status
from tests.support.solvers import relative

pytestmark = pytest.mark.long


@pytest.fixture(scope="module", params=["explicit", "implicit", "whole"])
def unbroken(request, tmp_path_factory):
    """A kind of run, and the folder of one that met no fault."""
    folder = tmp_path_factory.mktemp(request.param)
    assert status(started(signalled, request.param, folder, 0, None)) == 0
    return request.param, folder


def assert_carries_on(unbroken, folder):
    kind, expected = unbroken[0], tw.load(unbroken[1] / "result.nc").final.to_dense()
    assert relative(tw.load(folder / "result.nc").final, expected) < 1e-9
    solution = solved(kind, checkpoint=folder / "run")
    assert solution.stats.method == ("regression" if kind == "whole" else "windowed")
    assert relative(solution.final, expected) <= (1e-9 if kind == "implicit" else 0)
    solution.save(folder / "result.nc")
    assert sorted(path.name for path in folder.iterdir()) == ["result.nc", "run"]


@pytest.mark.parametrize("seed", range(3))
def test_a_kill_at_a_random_moment(unbroken, seed, tmp_path):
    (kind, earlier), number = unbroken, signal.SIGTERM if seed % 2 else signal.SIGKILL
    shutil.copy(earlier / "result.nc", tmp_path)
    share = 0.99 * (seed + np.random.default_rng(seed).random()) / 3
    at = 1 + int(share * int((earlier / "calls").read_text()))
    assert status(started(signalled, kind, tmp_path, number, at)) == -number
    assert number == signal.SIGKILL or not [*tmp_path.glob(".*")]
    assert_carries_on(unbroken, tmp_path)


@pytest.mark.parametrize("what", ["run", "result.nc"])
def test_a_full_disk(unbroken, what, tmp_path):
    kind, earlier = unbroken
    shutil.copy(earlier / "result.nc", tmp_path)
    room = int((earlier / what).stat().st_size * (0.9 if what == "run" else 0.5))
    assert status(started(short_of_disk, kind, tmp_path, room, what)) == 3
    assert (tmp_path / "result.nc").read_bytes() == (earlier / "result.nc").read_bytes()
    assert (tmp_path / "run").exists() == (what == "run") and not [*tmp_path.glob(".*")]
    assert_carries_on(unbroken, tmp_path)


@pytest.mark.parametrize("seed", range(2))
def test_an_implicit_run_carries_on_from_each_of_its_checkpoints(seed, tmp_path, monkeypatch):
    """Some of its columns are also validation samples, which the user's own function advances."""
    write, copies = checkpoint.Checkpoint.write, []

    def copied(*given):
        write(*given)
        copies.append(shutil.copy(tmp_path / "run", tmp_path / f"copy {len(copies)}"))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "write", copied)
        patch.setattr(checkpoint.Checkpoint, "due", property(lambda _: True))
        expected = solved("implicit", checkpoint=tmp_path / "run", seed=seed).final.to_dense()
    assert len(copies) > 3
    for copy in copies:
        assert relative(solved("implicit", checkpoint=copy, seed=seed).final, expected) <= 1e-9
