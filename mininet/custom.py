"""Adds flowbed's switch and topologies to Mininet's `mn`. The switch starts the controller.

sudo mn --custom mininet/custom.py --switch p4 --controller none --topo flowbed,fattree,4
"""

import inspect
import os
import sys
from importlib.util import find_spec
from pathlib import Path

if not find_spec("finsy"):  # this is the system's mn, so run the one that `make` installed
    mn = Path(inspect.getfile(lambda: None)).resolve().parents[1] / ".venv" / "bin" / "mn"
    if not mn.exists():
        sys.exit("flowbed is not installed: run `make install`")
    os.execv(mn, [str(mn), *sys.argv[1:]])

from flowbed.live.checks import import_checks

if missing := [f"{check.name}: {check.advice}" for check in import_checks() if not check.ok]:
    sys.exit("\n".join(missing))

from flowbed.live.mn import ControlledSwitch, topology

switches = {"p4": ControlledSwitch}
topos = {"flowbed": topology}
