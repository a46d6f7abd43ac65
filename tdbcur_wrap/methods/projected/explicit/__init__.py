"""Projected windows for explicit steps and right-hand sides.

Each sample is z, with u = B z in the `bases` of the window's `columns`. One of the solver's steps changes z by a fit to
its change on a few `rows`. The stiff modes are not in B, so many such steps can be made as one of the `long_steps`.
"""
