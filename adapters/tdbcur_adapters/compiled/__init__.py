"""Run a graph as a few fused loops, compiled by Numba. The results are those of the NumPy path.

`groups` decides which nodes share a loop and writes its source, once for each graph. `loops` compiles that and keeps
it on disk. `fused` binds the loops to a choice of rows. `lanes` holds the vector type that they are written in, and is
the only module that needs Numba to be imported.
"""
