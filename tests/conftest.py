import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def compiled_code_goes_to_a_folder_of_its_own(tmp_path_factory):
    """The processes of one parallel run share it, so that each loop is compiled once."""
    own = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"))
        yield
