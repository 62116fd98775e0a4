"""Tests the live view and the status behind it, on statuses taken from a simulation."""

import asyncio
import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import pytest
from rich.cells import cell_len

from flowbed.cli.dashboard import render
from flowbed.cli.liveview import live_view
from flowbed.live.status import FEED_ENTRIES, LiveStatus
from flowbed.sim.simulator import Simulator
from tests.rig import ROOT, experiment

CAPTION = "Watch the table fill up, and the mode change with it. " * 4


def follow(plan, folder, timed=True):
    """Simulate a run with a `LiveStatus`. Return the result, and a status for each second."""
    status = LiveStatus(plan, folder / "status.json", "sim", timed)
    sim = Simulator(plan, announce=status.announce)
    watched = sim.switches[plan.watch]
    now_s = 0.0
    statuses = []

    async def arrivals():
        return watched.arrivals()

    async def write():
        for _ in range(2):  # The second status has the counter that the first one asked for.
            status.write()
            await asyncio.sleep(0)
        statuses.append(json.loads((folder / "status.json").read_text()))

    def sample(time_s):
        nonlocal now_s
        now_s = time_s
        asyncio.run(write())

    status.start(
        SimpleNamespace(
            controller=sim.channel.controller,
            clock=SimpleNamespace(now_s=lambda: now_s),
            sessions={plan.watch: SimpleNamespace(arrivals=arrivals)},
        )
    )
    sim.recorder.on_warm.append(lambda: status.end_warm_up(watched.arrivals()))
    for second in range(int(plan.duration_s) + 1):
        sim.event_queue.at(float(second), lambda *_, s=second: sample(s), None)
    return sim.run(), statuses


@cache
def statuses_of(scenario, duration_s):
    with TemporaryDirectory() as folder:
        return follow(experiment(scenario, duration_s=duration_s), Path(folder))[1]


@pytest.mark.parametrize(
    "size", [(80, 24), (160, 50), (60, 18), (61, 19), (59, 40), (200, 3), (9, 30), (1, 1)]
)
def test_every_frame_fills_the_terminal_exactly(size):
    width, height = size
    for status in statuses_of("everything", 8):
        for caption, ascii_only in (("", False), (CAPTION, True)):
            text = render(status, width, height, caption, ascii_only).plain
            assert list(map(cell_len, text.split("\n"))) == [width] * height
            assert not ascii_only or (text.isascii() and "?" not in text)


def test_all_five_methods_show_at_80_by_24():
    text = render(statuses_of("everything", 8)[7], 80, 24, CAPTION).plain
    for part in ("Watch the", "by class", "▲", "batch sizes", "flow cache", "└ meo1:3", "limited"):
        assert part in text


def test_only_the_panels_that_the_scenario_uses_are_shown(tmp_path):
    plan = experiment(packets=[(0, 0), (1, 0)], policy="lru", topology="single")
    _, statuses = follow(plan, tmp_path, timed=False)
    text = render(statuses[-1], 80, 24).plain
    assert statuses[-1]["switches"]["s1"]["load_mode"] is None
    assert "s1: 1 of" in text
    assert [
        p for p in ("batch", "cache", "MLFQ", "other tables", "mode", "None") if p in text
    ] == []


def test_a_large_network_shows_its_fullest_tables():
    status = statuses_of("flood", 1)[-1]
    text = render(status, 80, 24).plain
    others = [table["name"] for table in status["view"]["tables"][1:]]
    shown = [name for name in others if f"││ {name} " in text]
    assert shown == others[: len(shown)]
    assert f"and {19 - len(shown)} more" in text


def test_the_totals_after_a_warm_up_are_those_of_the_result(tmp_path):
    packets = [(0.1, 0), (0.2, 1), (1.2, 0), (1.3, 0), (1.4, 1), (1.5, 2), (5, 2)]
    plan = experiment(packets=packets, policy="lru", warm_up_s=1, duration_s=2.5)
    result, statuses = follow(plan, tmp_path)
    assert "warming up" in render(statuses[0], 80, 24).plain
    assert statuses[-1]["view"]["hit_ratio"] == result["hit_share"] == 0.75
    assert statuses[-1]["packet_ins"] == result["packet_ins"]


def test_a_flapping_mode_takes_two_lines_and_names_stay_text(tmp_path):
    plan = experiment(packets=[(0, 0)], topology="single")
    status = LiveStatus(plan, tmp_path / "s.json", "sim", True)
    clock = SimpleNamespace(now_s=lambda: 0)
    status.start(SimpleNamespace(controller=plan.controller(), clock=clock))
    status.announce(0, "", "handover", "s1-s2 down", None)
    for i in range(1000):
        status.announce(i / 10, "s1", "mode", "[red]{x}\x1b[2J" if i % 2 else "calm", 0.5)
        status.announce(i / 10, "s1", "batch", "3", 0.5)
    feed = status.current()["view"]["feed"]
    assert [entry["count"] for entry in feed] == [1, 500, 500]
    frame = statuses_of("flood", 1)[-1]
    text = render(frame | {"view": frame["view"] | {"feed": feed}}, 160, 50).plain
    assert "s1 entered mode [red]{x}\\x1b[2J (500 times)" in text
    for i in range(1000):
        status.announce(100, "", "split", f"group {i}", None)
    assert len(status.current()["view"]["feed"]) == FEED_ENTRIES


def test_a_log_gets_a_few_plain_lines_that_show_all_five_methods(capsys):
    with live_view("Watch this.") as show:
        for status in statuses_of("everything", 8):
            show(status)
            show(status)
    log = capsys.readouterr().err
    for part in ("Watch this.", "mode doubling", "handover", "batch size", "cache hits", "split"):
        assert part in log
    assert "\x1b" not in log
    assert len(log.splitlines()) == len(set(log.splitlines())) < 25


SCRIPT = """
import json, sys, time
from flowbed.cli.liveview import live_view
status = json.load(sys.stdin)
with live_view() as show:
    print("a policy's own output", file=sys.stderr)
    while True:
        show(status)
        time.sleep(0.01)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_restores_the_terminal_and_loses_no_output(number):
    ours, theirs = pty.openpty()
    options = {"stdin": subprocess.PIPE, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=ROOT, **options) as process:
        os.close(theirs)
        process.stdin.write(json.dumps(statuses_of("flood", 1)[-1]).encode())
        process.stdin.close()
        output = b""
        while b"events" not in output:
            output += os.read(ours, 1 << 16)
        process.send_signal(number)
        with contextlib.suppress(OSError):  # The terminal has closed.
            while data := os.read(ours, 1 << 16):
                output += data
    os.close(ours)
    during, _, after = output.partition(b"\x1b[?1049l\x1b[?25h")
    assert during.startswith(b"\x1b[?1049h")
    assert during.count(b"packet-ins") == 1, "an unchanged status is drawn once"
    assert after.startswith(b"a policy's own output")
