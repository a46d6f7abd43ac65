"""Run a graph as a few fused loops, compiled by Numba. A call gives the result of the NumPy path, to the last bit.

`groups` decides which nodes share a loop and writes its source, once for each graph. `fused` binds the loops to a
choice of rows, through `tables`. `marching` runs them for many steps at once. `choices` says when each is worth it.
"""
