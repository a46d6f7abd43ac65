"""The one way from the arguments of `solve` or `solve_full` to a `Solution`.

`driver` sets the problem up, starts the workers and picks the route for a `request`: `windows`, `fitting`, `auto`, or
the full model. Each route reports to a `run`, which has the progress, the checkpoint and the statistics.
"""
