"""Tests that the controller counts unusable events, and reports the events that show a bug."""

import pytest

from controlplane import messages as m
from controlplane.context import EngineCallbacks
from controlplane.controller import Controller
from controlplane.policy import Policy
from tests.rig import experiment

IDEAL = EngineCallbacks(last_hit=lambda switch: lambda key: None)


def controller_after(event, connected=True, engine=None):
    plan = experiment(packets=[(0, 0)])
    controller = Controller(plan.scenario, plan.topology, Policy, engine=engine)
    if connected:
        controller.handle(m.Connected("s1", [], {}), 0)
    controller.handle(event, 0)
    return controller


@pytest.mark.parametrize(
    ("event", "connected", "reason"),
    [
        (m.Written("s1", 99, []), True, "late"),
        (m.TimersWritten("s1", 99, []), True, "late"),
        (m.Stats("s1", 99, [], {}), True, "late"),
        (m.Hits("s1", 99, 0.0, []), True, "late"),
        (m.LinkChanged("s1", 99, False), True, "unknown_link"),
        (m.IdleNotifications("s1", [0]), False, "disconnected"),
    ],
)
def test_an_event_of_no_use_is_counted_and_is_no_fault(event, connected, reason):
    controller = controller_after(event, connected)
    assert controller.breakdown.ignored_events == {(type(event).__name__, reason): 1}
    assert controller.faults.counts == {}


@pytest.mark.parametrize(
    ("event", "engine"), [(m.Idle("s1", []), None), (m.IdleNotifications("s1", [0]), IDEAL)]
)
def test_an_event_of_the_other_kind_of_switch_is_a_fault(event, engine):
    controller = controller_after(event, engine=engine)
    assert controller.faults.counts == {("s1", "unexpected_event"): 1}
