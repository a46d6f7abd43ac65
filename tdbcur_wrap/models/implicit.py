"""What the kinds of solver share whose steps solve a system. A window takes their samples in a basis."""

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.models.checks.agreement import Call
from tdbcur_wrap.models.model import Model

NO_CLASSIC = {"classic": "The classic method has no rows for a step that solves a system. Use method='windowed'."}


class Implicit(Model):
    agreement_power = 0.4  # a solve magnifies round-off: 5e-7 in double precision
    causes_of_nan = "A singular system does that. "
    refusals = NO_CLASSIC

    def check_rows(self, call: Call, other: Array, thorough: bool, rng: np.random.Generator) -> None:
        """No row of the result can be computed from a few others."""
