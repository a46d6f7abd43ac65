"""Windows that take every sample in a basis, from a few rows of its systems.

`method` proposes a `draft`: some `columns` are run in full, their `snapshots` give the bases, and `rows` says which
rows of a sample's systems to form. `systems` solves those in the bases.
"""
