"""Rerun the studies named, or all three, and redraw their figures in docs/paper."""

import sys

from running import run_named

from paper import adr, burgers, toy

STUDIES = {"toy": toy.study, "burgers": burgers.study, "adr": adr.study}

if __name__ == "__main__":
    sys.exit(run_named("paper", __doc__, STUDIES))
