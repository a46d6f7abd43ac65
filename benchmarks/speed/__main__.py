"""Run the cases named, or all of them. The exit status is 1 if a target is missed."""

import sys

from running import run_named

from speed.overhead import overhead
from speed.ratios import channel, fixed_rank, small, tolerance
from speed.sizes import break_even, error_against_time, growth

CASES = {
    case.__name__: case
    for case in (fixed_rank, tolerance, small, overhead, growth, break_even, error_against_time, channel)
}

if __name__ == "__main__":
    sys.exit(run_named("speed", __doc__, CASES))
