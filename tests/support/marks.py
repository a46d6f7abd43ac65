"""Keep a few cases of a test in the quick suite."""

import pytest


def long_but(cases, *quick):
    """The `cases` for `parametrize`, all marked `long` but those that are `quick`."""
    assert all(each in cases for each in quick)
    return [each if each in quick else pytest.param(each, marks=pytest.mark.long) for each in cases]
