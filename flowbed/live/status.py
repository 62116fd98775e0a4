"""The status of a running controller, which `flowbed status` and the live view show.

The controller writes its status to a JSON file. Everything that only the live view needs is under
the key `view`, including the recent history. A view therefore keeps no state of its own, and one
that attaches late shows the same as one that has watched the whole run.
"""

import asyncio
import contextlib
import json
import math
import time
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

from controlplane.context import Announce
from controlplane.controller import Controller
from controlplane.messages import Arrivals
from controlplane.p4runtime.driver import Driver
from flowbed.inputs.textfile import write_atomically
from flowbed.scenario.experiment import Experiment

INTERVAL_S = 0.5
"""The real time between two writes of the status file."""
HISTORY_POINTS = 160
"""The history spans a timed run with this many points. Other runs keep only their latest points."""
MAX_TABLES = 17
"""The view gets the history of this many tables: the watched one, and the fullest of the others."""
MAX_MODES = 6
"""This many of a policy's modes get a colour of their own."""
FEED_ENTRIES = 40
REPEAT_WITHIN_S = 5.0
"""An event that recurs within this time shares one entry of the feed."""
NOTABLE_BATCH = 8
"""The feed reports a record batch size only from this many updates on."""

Status = dict[str, Any]


class _HistoryPoint(NamedTuple):
    """The tables' occupancy at one time, and the rates since the previous point."""

    time_s: float
    entries: dict[str, int]
    mode: str | None
    packet_ins_per_s: float
    cache_hits_per_s: float
    hit_ratio: float | None


class _RunningTotals(NamedTuple):
    """The counts at the latest point of the history, from which the next rates are computed."""

    time_s: float = 0.0
    packet_ins: int = 0
    cache_hits: int = 0
    arrivals: Arrivals = Arrivals()


def _hit_ratio(arrivals: Arrivals) -> float | None:
    if arrivals.packets <= 0:
        return None
    # The switch's two counter elements are not read at the same instant.
    return round(min(max(1 - arrivals.missed_packets / arrivals.packets, 0.0), 1.0), 4)


class LiveStatus:
    """Follows one controller, and reports its status.

    Give `announce` to the controller as an engine callback, and call `start` once the switches are
    provisioned. From then on, call `write` every `INTERVAL_S`, or `write_if_due` more often.
    """

    def __init__(
        self,
        experiment: Experiment,
        path: Path,
        engine: str,
        timed: bool,
        forward: Announce | None = None,
    ) -> None:
        """`timed` says whether the run ends at the scenario's duration.

        `forward` also receives each event that `announce` is given.
        """
        self._experiment = experiment
        self._path = path
        self._engine = engine
        self._duration_s = experiment.duration_s if timed else None
        self._forward = forward
        self._watch = experiment.watch
        self._warm = not experiment.scenario.warm_up_s
        self._history = deque[_HistoryPoint](maxlen=HISTORY_POINTS + 20)
        self._totals = _RunningTotals()
        self._feed: deque[tuple[object, Status]] = deque(maxlen=FEED_ENTRIES)
        """Each entry of the feed, after the key that identifies a repeat of its event."""
        self._feed_serial = 0
        self._batch_sizes: list[int] = []
        """Element i counts the write requests with at least 2^i updates and fewer than 2^(i+1)."""
        self._largest_batch = 0
        self._batched_updates = 0
        self._mode_loads: dict[str, float] = {}
        """The lowest load at which the watched switch has entered each mode."""
        self._handovers_s = deque[float](maxlen=HISTORY_POINTS)
        self._arrivals = Arrivals()
        self._warm_arrivals = Arrivals()
        self._reading: asyncio.Task[None] | None = None
        self._started = False
        self._cache_was_hit = False
        self._due_s = -math.inf

    def start(self, driver: Driver) -> None:
        """Begin to report on this driver's controller. Earlier writes are not shown as batches."""
        self._driver = driver
        self._started = True

    def end_warm_up(self, arrivals: Arrivals) -> None:
        """Count afresh, as the result does. `arrivals` is the watched switch's counter now."""
        self._warm = True
        self._warm_arrivals = arrivals
        self._totals = self._totals._replace(packet_ins=0, cache_hits=0)
        self._batch_sizes.clear()
        self._batched_updates = 0
        self._largest_batch = 0

    def announce(
        self, now_s: float, switch: str, event: str, reason: str, load: float | None
    ) -> None:
        """Take one of the controller's events, and add it to the feed if it is notable."""
        if self._forward:
            self._forward(now_s, switch, event, reason, load)
        if event == "handover":
            self._handovers_s.append(round(now_s, 2))
        elif event == "mode" and switch == self._watch:
            self._note_mode(reason, load or 0.0)
        if event == "batch":
            if self._started:
                self._count_batch(now_s, switch, int(reason))
        elif event == "throttle":  # A port's limit changes several times a second.
            port, _, change = reason.partition(" ")
            self._add_to_feed((event, port, change == "lifted"), now_s, switch, event, reason)
        elif event != "mode" or switch == self._watch:
            self._add_to_feed((event, reason), now_s, switch, event, reason)

    def _note_mode(self, mode: str, load: float) -> None:
        if mode in self._mode_loads or len(self._mode_loads) < MAX_MODES:
            self._mode_loads[mode] = min(load, self._mode_loads.get(mode, load))

    def _count_batch(self, now_s: float, switch: str, updates: int) -> None:
        sizes = self._batch_sizes
        self._batched_updates += updates
        bits = updates.bit_length()
        if updates > self._largest_batch:
            self._largest_batch = updates
            if bits > len(sizes):
                sizes += [0] * (bits - len(sizes))
                if updates >= NOTABLE_BATCH and self._shows_batches:
                    self._add_to_feed(("batch", bits), now_s, switch, "batch", str(updates))
        sizes[bits - 1] += 1

    def _add_to_feed(self, key: object, now_s: float, switch: str, event: str, reason: str) -> None:
        """Add an entry to the feed, or count a repeat in its entry and move that to the end."""
        feed = self._feed
        earlier = next((entry for old_key, entry in reversed(feed) if old_key == key), None)
        entry: Status = {"time_s": now_s, "switch": switch, "event": event, "reason": reason}
        if earlier and now_s - earlier["time_s"] <= REPEAT_WITHIN_S:
            feed.remove((key, earlier))
            entry = earlier | entry | {"count": earlier["count"] + 1}
        else:
            self._feed_serial += 1
            entry |= {"serial": self._feed_serial, "count": 1, "first": dict(entry)}
        feed.append((key, entry))

    @property
    def _shows_batches(self) -> bool:
        return self._experiment.scenario.batch.mode != "auto"

    def current(self, **more: object) -> Status:
        """Return the status as it is now. `more` gives additional keys."""
        controller = self._driver.controller
        switches = {
            name: {
                "size": switch.table.capacity,
                "flow_entries": switch.registers.flow_entries,
                "acl_entries": switch.registers.acl_entries,
                "active_entries": switch.registers.active_entries,
                "load_mode": switch.table.mode,
            }
            for name, switch in controller.switches.items()
        }
        return {
            "engine": self._engine,
            "watch": self._watch,
            **more,
            "time_s": round(self._driver.clock.now_s(), 1),
            "packet_ins": controller.counters.packet_ins,
            "switches": switches,
            "view": self._view(controller),
        }

    def write(self, **more: object) -> None:
        """Extend the history, and write the status file. Call this on the driver's event loop."""
        self._due_s = time.monotonic() + INTERVAL_S
        self._extend_history()
        write_atomically(self._path, json.dumps(self.current(**more)))
        # The read goes on in the background, so that a slow switch does not hold up the status.
        if self._reading is None or self._reading.done():
            self._reading = asyncio.create_task(self._read_arrivals())

    def write_if_due(self, **more: object) -> None:
        """Call `write` if `INTERVAL_S` has passed since the last write."""
        if time.monotonic() >= self._due_s:
            self.write(**more)

    async def _read_arrivals(self) -> None:
        with contextlib.suppress(TimeoutError):
            arrivals = await self._driver.sessions[self._watch].arrivals()
            if not arrivals.packets:  # A failed read gives zeros.
                return
            if arrivals.packets < self._arrivals.packets:  # The switch has restarted.
                self._warm_arrivals = Arrivals()
                self._totals = self._totals._replace(arrivals=Arrivals())
            self._arrivals = arrivals

    def _extend_history(self) -> None:
        controller = self._driver.controller
        counters = controller.counters
        before = self._totals
        now_s = self._driver.clock.now_s()
        span_s = now_s - before.time_s if self._history else math.inf  # The first has no rates.
        if span_s <= (self._duration_s or 0) / HISTORY_POINTS:
            return
        totals = _RunningTotals(now_s, counters.packet_ins, counters.cache_hits, self._arrivals)
        point = _HistoryPoint(
            time_s=round(now_s, 2),
            entries={name: each.occupancy.entries for name, each in controller.switches.items()},
            mode=controller.switches[self._watch].table.mode,
            packet_ins_per_s=round(max(totals.packet_ins - before.packet_ins, 0) / span_s, 1),
            cache_hits_per_s=round(max(totals.cache_hits - before.cache_hits, 0) / span_s, 1),
            hit_ratio=_hit_ratio(totals.arrivals.since(before.arrivals)),
        )
        size = controller.switches[self._watch].table.capacity
        entries_before = self._history[-1].entries[self._watch] if self._history else 0
        if entries_before < size <= point.entries[self._watch]:
            self._add_to_feed("full", now_s, self._watch, "full", "")
        if totals.cache_hits and not self._cache_was_hit:
            self._cache_was_hit = True
            self._add_to_feed("cache", now_s, "", "cache", "")
        self._history.append(point)
        self._totals = totals

    def _view(self, controller: Controller) -> Status:
        """Return what only the live view needs. A panel that does not apply is None."""
        experiment = self._experiment
        counters = controller.counters
        history = self._history
        rates = "time_s", "mode", "packet_ins_per_s", "cache_hits_per_s", "hit_ratio"
        return {
            "policy": experiment.scenario.policy,
            "duration_s": self._duration_s,
            "warming_up": not self._warm,
            "hit_ratio": _hit_ratio(self._arrivals.since(self._warm_arrivals)),
            "modes": sorted(self._mode_loads, key=self._mode_loads.__getitem__),
            "handovers_s": list(self._handovers_s),
            "counts": {
                name: getattr(counters, name)
                for name in ("evictions", "expiries", "pruned", "drop_flows", "bypasses")
            },
            "history": {name: [getattr(point, name) for point in history] for name in rates},
            "tables": self._tables(controller),
            "batches": self._batches(),
            "cache": self._cache(controller),
            "queue": self._queue(controller),
            "feed": [entry for _, entry in self._feed],
        }

    def _tables(self, controller: Controller) -> list[Status]:
        """Return the watched table and then the fullest others, each with its history."""
        switches = sorted(
            controller.switches.values(),
            key=lambda s: (s.name != self._watch, -s.occupancy.entries / s.table.capacity),
        )
        return [
            {
                "name": switch.name,
                "entries": switch.occupancy.entries,
                "history": [point.entries[switch.name] for point in self._history],
            }
            for switch in switches[:MAX_TABLES]
        ]

    def _batches(self) -> Status | None:
        if not self._shows_batches:
            return None
        return {
            "sizes": list(self._batch_sizes),
            "largest": self._largest_batch,
            "updates": self._batched_updates,
        }

    def _cache(self, controller: Controller) -> Status | None:
        if (cache := controller.cache) is None:
            return None
        kinds = {
            name: {"hits": cache.lookups[elephant, True], "misses": cache.lookups[elephant, False]}
            for name, elephant in (("mice", False), ("elephants", True))
        }
        return {
            "hits": controller.counters.cache_hits,
            "entries": cache.store.size,
            "size": controller.settings.cache.entries,
            **kinds,
        }

    def _queue(self, controller: Controller) -> Status | None:
        options = controller.settings.queue
        queue = controller.admission.queue
        throttle = controller.admission.throttle
        if not (options.service_rate_per_s or throttle or queue.splits):
            return None
        limits = throttle.meters() if throttle else {}
        return {
            "discipline": options.discipline,
            "tree": queue.tree(),
            "size": options.room,
            "dropped": controller.breakdown.queue_drops.total(),
            "limits": {f"{switch}:{port}": rate for (switch, port), rate in limits.items()},
        }
