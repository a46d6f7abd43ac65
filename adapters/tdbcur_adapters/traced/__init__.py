"""Record a user's NumPy function for one sample as a graph.

`recording` calls the function once on `stand_ins`, whose `memory` notes which row of which node each entry holds.
`holders` finds the arrays that the function keeps, and `intercept` the library functions that NumPy's protocols do
not reach; both put everything back. `functions`, `sums`, `linear` and `filters` say what each operation records,
`lookups` what a computed index does, `built_in` what Python's own functions do, and `jitted` what Numba's do.

`paths` decides each branch, from t or the `ensemble` of parameters, or by running it both ways with a `journal`. For
that, `rewrite` puts `marks` into the `source`. `vectorize` takes the iterations of a loop at once, and `loops` gathers
those that had to be taken one by one, on `numbers`. `summary` tells the user what to expect.

`sparse` gives SciPy's classes stand-ins from `matrices`, whose algebra is in `entries`, and `solvers` records solves
with them. Such a function is recorded beside an `example`, whose solutions come from `capture`. `implicit` makes its
rows.
"""
