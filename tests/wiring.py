"""Starts one switch on veth pairs, without Mininet. Use it only in tests marked `isolated`."""

import contextlib

from flowbed.live.folder import address, run_folder
from flowbed.ptf.wiring import SWITCH, switch_on_veths

PORTS = (1, 2, 3)


@contextlib.contextmanager
def wired_switch(kind, *flags):
    """Start a switch and yield its address. Its port N is wired to the interface `portN`."""
    with (
        run_folder() as folder,
        switch_on_veths(kind, PORTS, folder, folder / "log", flags=[*map(str, flags)]),
    ):
        try:
            yield address(folder, SWITCH)
        finally:
            print((folder / "log").read_text(errors="replace")[-2000:])
