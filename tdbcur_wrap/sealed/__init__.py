"""Solvers that give only whole runs: `runs` calls them, `guide` reads the cheap ones, and `fit` builds the ensemble."""
