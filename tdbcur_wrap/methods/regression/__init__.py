"""Run some samples from start to end, and fit the others to them.

`fit` chooses the runs and measures the error, with the `cheap` model if that pays. A `store` makes each run once.
"""
