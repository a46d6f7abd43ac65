import os
import tempfile

import pytest


@pytest.fixture(scope="session", autouse=True)
def compiled_loops_go_to_a_folder_of_their_own():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "XDG_CACHE_HOME", folder)
        yield
