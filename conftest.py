"""Settings for every test in the checkout: those of the packages, the plugins and the manual."""

import gc
import os
from pathlib import Path

# Compiled loops are kept apart from the user's own, and are shared by all the processes and runs of the tests.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parent / "build" / "cache")


def pytest_collection_finish():
    """Otherwise every full collection of garbage would walk through all that the tests have imported."""
    gc.freeze()
