"""Run the cases named, or all of them. The exit status is 1 if a target is missed."""

import argparse
import sys

from threadpoolctl import threadpool_limits

from speed.overhead import overhead
from speed.ratios import channel, fixed_rank, small, tolerance
from speed.sizes import break_even, error_against_time, growth

CASES = {
    case.__name__: case
    for case in (fixed_rank, tolerance, small, overhead, growth, break_even, error_against_time, channel)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m speed", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    names = parser.parse_args().cases or list(CASES)
    if not CASES.keys() >= set(names):
        parser.error(f"choose among {', '.join(CASES)}")
    claims = []
    with threadpool_limits(1):
        for name in names:
            print(CASES[name].__doc__, flush=True)
            claims += CASES[name]()
    sys.exit(not all(claims))
