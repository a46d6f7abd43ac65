"""The samples of a run, and where they lie in parameter space."""
