"""The observed series of a solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.extras import optional


@dataclass(frozen=True, eq=False)
class Observations:
    times: Array
    values: Array  # (times, m, s)
    names: tuple[str, ...]
    errors: Array  # (2, m): relative to each series' norm, and to its spread
    source: str  # the digest of `observe`

    def to_pandas(self) -> Any:
        pandas, (_, count, samples) = optional("pandas", "xarray", "to_pandas"), self.values.shape
        index = pandas.MultiIndex.from_product([self.times, range(samples)], names=["time", "sample"])
        columns = pandas.Index(self.names, name="series")
        return pandas.DataFrame(np.moveaxis(self.values, 1, 2).reshape(-1, count), index, columns)
