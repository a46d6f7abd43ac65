"""Spread work over processes, by sample.

A `crew` splits a task and recovers from faults, `pools` hands the parts to loky, Dask or any executor, and `worker`
does them. A `shelf` keeps the columns' history where it was made.
"""
