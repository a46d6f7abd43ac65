"""The one way from the arguments of `solve` or `solve_full` to a `Solution`."""
