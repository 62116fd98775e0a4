"""Measures the four limits of a device. docs/calibrating.md explains each method."""

import asyncio
import itertools
import math
import statistics
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from controlplane.messages import Op
from flowbed.live.calibration.client import CalibrationClient

MIN_FREE_ENTRIES = 16
_MAX_BATCH = 256
_MAX_IN_FLIGHT = 32
_LONG_REQUEST_S = 0.04
"""A large request takes at least this long, so that timing errors are small beside it."""
_WRITING_S = 2.0
_FILLING_S = 4.0
_MAX_READ_ENTRIES = 1000
_LONG_READ_S = 0.2
_OFFERED_PER_S = 250, 1000, 4000, 16_000
_TRIAL_S = 0.5
_FLOODING_S = 3.0
_MAX_BURST = 32
"""BMv2's queues hold 64 packets, so larger bursts would be lost there."""
_LOST_SHARE = 0.2
_QUIET_S = 0.2


class Measured(NamedTuple):
    """A measured value, or None. The note says why there is no value, or qualifies the value."""

    value: float | None
    note: str = ""


def _period_s(times_s: Sequence[float], span_s: float) -> float:
    """Return the usual time between events: the median of its means over spans of `span_s`.

    The mean evens out events that arrive together, and the median ignores stalls.
    """
    mean_s = (times_s[-1] - times_s[0]) / (len(times_s) - 1)
    stride = min(math.ceil(span_s / mean_s), len(times_s) - 1)
    spans_s = (b - a for a, b in zip(times_s, times_s[stride:], strict=False))
    return statistics.median(spans_s) / stride


async def _time_s(request: Callable[[], Awaitable[object]]) -> float:
    start_s = time.monotonic()
    await request()
    return time.monotonic() - start_s


async def _write_latency_s(client: CalibrationClient, batch: int) -> float:
    """Return the time of a lone request with this many updates."""
    inserts = client.updates(Op.ADD, range(batch))
    deletes = client.updates(Op.DELETE, range(batch))
    insert_s = await _time_s(lambda: client.write(inserts))
    return min(insert_s, await _time_s(lambda: client.write(deletes)))


async def _service_time_s(client: CalibrationClient, batch: int, in_flight: int) -> float:
    """Keep the switch busy with requests of this size, and return the time that each takes it."""
    done_s: list[float] = []
    end_s = time.monotonic() + _WRITING_S

    async def insert_and_delete(numbers: range) -> None:
        for updates in itertools.cycle([client.updates(op, numbers) for op in (Op.ADD, Op.DELETE)]):
            if time.monotonic() > end_s and len(done_s) >= 3:
                return
            await client.write(updates)
            done_s.append(time.monotonic())

    try:
        async with asyncio.TaskGroup() as group:
            for i in range(in_flight):
                group.create_task(insert_and_delete(range(i * batch, (i + 1) * batch)))
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    await client.clear()
    return _period_s(done_s, _LONG_REQUEST_S / 2)


async def measure_writes(client: CalibrationClient) -> tuple[Measured, Measured]:
    """Return the update rate and the cost of a request, from requests of two sizes."""
    rtt_s = min([await _time_s(client.metered_misses) for _ in range(3)])
    latencies_s = {1: await _write_latency_s(client, 1)}
    largest = min(_MAX_BATCH, client.free_entries // 2)
    batch = 1
    while batch < largest and latencies_s[batch] < max(2 * latencies_s[1], _LONG_REQUEST_S):
        factor = 2 if latencies_s[batch] > 1.25 * latencies_s[1] else 4
        batch = min(batch * factor, largest)
        latencies_s[batch] = await _write_latency_s(client, batch)

    async def service_time_s(size: int) -> float:
        # Enough requests are in flight to hide the round trip and short stalls of this client.
        wanted = 1 + math.ceil((rtt_s + _LONG_REQUEST_S) / max(latencies_s[size] - rtt_s, 1e-4))
        in_flight = min(wanted, _MAX_IN_FLIGHT, client.free_entries // size)
        return await _service_time_s(client, size, in_flight)

    single_s = await service_time_s(1)
    batch_s = await service_time_s(batch)
    if batch_s < 1.05 * single_s:
        note = f"no limit was found: a request of {batch} updates took as long as a request of one"
        return Measured(None, note), Measured(single_s)
    update_s = (batch_s - single_s) / (batch - 1)
    return Measured(1 / update_s), Measured(max(single_s - update_s, 0.0))


async def measure_reads(client: CalibrationClient) -> Measured:
    """Return the entries read in a second, from how a poll's time grows as rules are added."""

    async def poll_s() -> float:
        first_s = await _time_s(client.read)
        repeats = 4 if first_s < _LONG_READ_S else 1
        return min(first_s, *[await _time_s(client.read) for _ in range(repeats)])

    before_s = await poll_s()
    most = min(client.free_entries, _MAX_READ_ENTRIES)
    entries = 0
    added_s = filling_s = 0.0
    while entries < most and added_s < _LONG_READ_S and filling_s < _FILLING_S / 2:
        more = min(max(entries, 8), _MAX_BATCH, most - entries)
        start_s = time.monotonic()
        await client.write(client.updates(Op.ADD, range(entries, entries + more)))
        filling_s += time.monotonic() - start_s
        entries += more
        added_s = await poll_s() - before_s
    await client.clear()
    if added_s < 0.1 * before_s:
        return Measured(None, f"no limit was found: {entries} more rules did not slow a poll down")
    return Measured(entries / added_s)


class _Flood(NamedTuple):
    """How many misses were sent, came back, and were dropped by the pipeline's meter."""

    sent: int
    returned: int
    metered: int
    times_s: list[float]
    """When each packet-in arrived while misses were being sent, from the start of the flood."""

    @property
    def limited(self) -> bool:
        return bool(self.metered) or self.returned < (1 - _LOST_SHARE) * self.sent


async def _flood(client: CalibrationClient, rate_per_s: float, duration_s: float) -> _Flood:
    """Send misses at up to this rate, and wait until no more of them come back."""
    metered = await client.metered_misses()
    client.packet_in_times_s.clear()
    client.returned = sent = 0
    start_s = time.monotonic()
    while (elapsed_s := time.monotonic() - start_s) < duration_s:
        count = min(math.ceil(elapsed_s * rate_per_s) - sent, _MAX_BURST)
        client.send_misses(count)
        sent += count
        await asyncio.sleep(0.001)
    times_s = [time_s - start_s for time_s in client.packet_in_times_s]
    seen = -1
    while seen != client.returned < sent:
        seen = client.returned
        await asyncio.sleep(_QUIET_S)
    return _Flood(sent, client.returned, await client.metered_misses() - metered, times_s)


async def measure_packet_ins(client: CalibrationClient) -> Measured:
    """Return the rate of packet-ins that the switch keeps to while it is offered more misses."""
    fastest_per_s = 0.0
    for offered_per_s in _OFFERED_PER_S:
        trial = await _flood(client, offered_per_s, _TRIAL_S)
        if not trial.returned:
            return Measured(None, "not measured: no miss came back through the switch's CPU port")
        if trial.limited:
            flood = await _flood(client, 2 * trial.returned / _TRIAL_S, _FLOODING_S)
            if flood.limited:
                # The first packet-ins use up the limit's burst.
                steady_s = [time_s for time_s in flood.times_s if time_s > _FLOODING_S / 4]
                if len(steady_s) < 2:
                    return Measured(None, "not measured: under one packet-in a second came back")
                note = "this is a lower bound, because the switch may have lost packet-outs instead"
                return Measured(1 / _period_s(steady_s, 0.25), "" if flood.metered else note)
        fastest_per_s = max(fastest_per_s, len(trial.times_s) / _TRIAL_S)
    return Measured(None, f"no limit was found, at up to {fastest_per_s:,.0f} packet-ins a second")
