"""What `flowbed status` and `flowbed shell` learn of a running controller."""

import json
from pathlib import Path

from controlplane.controller import Controller
from controlplane.policies.adaptive import load_mode
from flowbed.inputs.textfile import write_atomically


def publish(path: Path, controller: Controller, time_s: float, **more: object) -> None:
    switches = {
        name: {
            "size": switch.table.capacity,
            "flow_entries": switch.registers.flow_entries,
            "acl_entries": switch.registers.acl_entries,
            "active_entries": switch.registers.active_entries,
            "load_mode": load_mode(switch.registers.flow_entries / switch.table.capacity),
        }
        for name, switch in controller.switches.items()
    }
    status = {"time_s": round(time_s, 1), "packet_ins": controller.counters.packet_ins}
    write_atomically(path, json.dumps({**more, **status, "switches": switches}))
