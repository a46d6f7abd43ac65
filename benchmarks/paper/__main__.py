"""Rerun the studies named, or all three, and redraw their figures in docs/paper."""

import argparse
import sys

from threadpoolctl import threadpool_limits

from paper import adr, burgers, toy

STUDIES = {"toy": toy, "burgers": burgers, "adr": adr}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m paper", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    names = parser.parse_args().studies or list(STUDIES)
    if not STUDIES.keys() >= set(names):
        parser.error(f"choose among {', '.join(STUDIES)}")
    with threadpool_limits(1):
        claims = [held for name in names for held in STUDIES[name].study()]
    sys.exit(not all(claims))
