"""At the end of a warm-up, the controller's counts start again. What it knows and does stays."""

import dataclasses
from typing import Any

from controlplane.controller import Controller
from controlplane.table.switch import Switch
from controlplane.writes.batcher import Batcher


def _start_again(counts: Any) -> None:
    """In place, since the stages hold on to it."""
    fresh = type(counts)()
    for field in dataclasses.fields(counts):
        setattr(counts, field.name, getattr(fresh, field.name))


def _forget_batches(batcher: Batcher[Any, Any, Any, Any]) -> None:
    batcher.batches = batcher.merged = 0
    batcher.refused.clear()


def _forget_switch(switch: Switch) -> None:
    _forget_batches(switch.writer.batcher)
    _start_again(switch.tally)
    switch.occupancy.peak = switch.occupancy.highest = switch.occupancy.entries
    for rule in switch.table.rules.values():
        rule.unproven = False  # it is not among the replies' rules that are counted


def forget_counts(controller: Controller) -> None:
    switches = controller.switches.values()
    costs = controller.context.costs
    _start_again(controller.counters)
    _start_again(controller.breakdown)
    costs.messages = costs.bytes = 0
    for switch in switches:
        _forget_switch(switch)
    _forget_batches(controller.acl.batcher)
    queue = controller.admission.queue
    queue.splits, queue.merges, queue.peak = 0, 0, len(queue)
    if throttle := controller.admission.throttle:
        throttle.decreases = 0
    if cache := controller.cache:
        cache.lookups.clear()
        cache.store.doublings = cache.store.halvings = cache.store.evictions = 0
        cache.store.peak = cache.store.size
