"""Runs the fault simulation for the seeds on the command line."""

import sys
from functools import partial

from tests.faults import check
from tests.seeds import run_seeds

if wildcard := "wildcard" in sys.argv:
    sys.argv.remove("wildcard")
if installs := "install" in sys.argv:
    sys.argv.remove("install")
if device := "device" in sys.argv:
    sys.argv.remove("device")
run_seeds(partial(check, wildcard=wildcard, installs=installs, device=device))
