"""The studies of Donello et al., rerun. `published/` holds the points of their plots."""
