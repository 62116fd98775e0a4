"""The compiled P4 program, with its tables set to the sizes that a run asks for."""

import hashlib
import json
import runpy
from functools import cache
from pathlib import Path

from finsy.proto import p4i, p4r
from google.protobuf import text_format

from controlplane.errors import InputError
from controlplane.p4runtime.codec.layout import Layout

CPU_PORT = 510

_PACKAGED = Path(__file__).parent / "compiled"
COMPILED = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "p4src" / "compiled"


def _require_up_to_date() -> None:
    """Refuse to run a compiled program that is older than the sources of a checkout."""
    script = COMPILED.parent / "compile.py"
    if script.exists() and not runpy.run_path(str(script))["is_up_to_date"]():
        raise InputError(
            f"the P4 sources in {COMPILED.parent} have changed since they were compiled; "
            "run `make p4`, which needs p4c, or undo the change"
        )


@cache
def pipeline(
    flows: int = 1024, acl: int = 1024, paths: int = 1024, wildcard: bool = False
) -> p4r.ForwardingPipelineConfig:
    """The program with these table sizes. The cookie tells whether a switch runs it already.

    Raises InputError if the program is out of date, or lacks something that the controller needs.
    """
    _require_up_to_date()
    program = json.loads((COMPILED / "flowbed.json").read_text())
    p4info = text_format.Parse((COMPILED / "flowbed.p4info.txtpb").read_text(), p4i.P4Info())
    Layout(p4info)
    sizes = {"flows": flows, "acl": acl, "paths": paths, "timers": flows, "last_hit": flows}
    sizes |= {"flows": 1, "wildcards": flows, "acl": 1} if wildcard else {"wildcards": 1}
    for table in program["pipelines"][0]["tables"]:
        table["max_size"] = sizes.get(table["name"], table["max_size"])
    for register in program["register_arrays"]:
        register["size"] = sizes.get(register["name"], register["size"])
    described: list[p4i.Table | p4i.Register] = [*p4info.tables, *p4info.registers]
    for item in described:
        item.size = sizes.get(item.preamble.name, item.size)
    device_config = json.dumps(program, separators=(",", ":")).encode()
    config = p4r.ForwardingPipelineConfig(p4info=p4info, p4_device_config=device_config)
    config.cookie.cookie = int.from_bytes(hashlib.sha256(device_config).digest()[:8])
    return config
