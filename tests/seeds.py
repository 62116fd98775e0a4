"""Runs a check for the seeds on the command line, on every core."""

import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial


def _fails(check, seed):
    try:
        check(seed)
    except Exception:
        print(f"seed {seed}:", traceback.format_exc(-2), file=sys.stderr)
        return True
    return False


def run_seeds(check):
    """Call `check` for the seeds `[FIRST] END`, and exit with 1 if any call fails."""
    seeds = range(*map(int, sys.argv[1:]))
    with ProcessPoolExecutor() as pool:
        failed = sum(pool.map(partial(_fails, check), seeds, chunksize=5))
    print(f"{len(seeds) - failed} of {len(seeds)} seeds passed")
    sys.exit(bool(failed))
