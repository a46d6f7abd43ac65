"""A kernel that takes a whole grid, and the ways in which many samples can share one of its calls."""
