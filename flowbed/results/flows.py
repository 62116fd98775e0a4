"""`--flows`: a row for each flow of a run, as a CSV file or as the columns of a DataFrame."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from controlplane.errors import InputError, RunError
from flowbed.results.measuring.delays import FlowDelays
from flowbed.traffic.placement import Traffic

Columns = dict[str, list[Any]]


def flow_columns(traffic: Traffic, totals: FlowDelays) -> Columns:
    """Return a value in each column for each flow that sent a packet after the warm-up."""
    sent = np.flatnonzero(totals.packets)
    every = [*traffic.flows, *(traffic.flows[ping].reverse() for ping in totals.reply_to)]
    flows = [traffic.own_flow(every[number]) for number in sent.tolist()]
    return {
        "src": [str(flow.src) for flow in flows],
        "dst": [str(flow.dst) for flow in flows],
        "protocol": [flow.protocol for flow in flows],
        "src_port": [flow.src_port for flow in flows],
        "dst_port": [flow.dst_port for flow in flows],
        "packets": totals.packets[sent].tolist(),
        "delivered": totals.delivered[sent].tolist(),
        "misses": totals.misses[sent].tolist(),
        "first_packet_delay_ms": (totals.first_s[sent] * 1000).round(3).tolist(),
        "total_delay_ms": (totals.total_s[sent] * 1000).round(3).tolist(),
    }


def write_flows(path: Path, columns: Columns) -> None:
    """Write the columns as CSV. An unknown delay becomes an empty field."""
    try:
        with path.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns)
            for row in zip(*columns.values(), strict=True):
                writer.writerow("" if isinstance(v, float) and math.isnan(v) else v for v in row)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror}") from None


def check_writable(path: Path) -> None:
    """Raise InputError, before the run, if the file cannot be written after it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.is_fifo():  # Closing a named pipe would send its reader end-of-file.
            path.open("a").close()
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
