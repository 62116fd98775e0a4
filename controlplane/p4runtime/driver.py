"""Runs the controller's core against live switches, on one asyncio loop.

Each switch has a `Session`, which speaks P4Runtime, and a `DelayLine` between that session and the
core. The `Driver` hands events to the core and sends the core's commands to the sessions through
the delay lines.
"""

import asyncio
import contextlib
import math
import select
import selectors
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

from controlplane import messages as m
from controlplane.controller import Controller
from controlplane.errors import RunError
from controlplane.p4runtime.clock import ControllerClock
from controlplane.p4runtime.digests import DigestPacer
from controlplane.p4runtime.session import Session, Target

T = TypeVar("T")


class LineEnds(NamedTuple):
    """The callbacks to which a `DelayLine` delivers its messages."""

    to_core: Callable[[m.Event], None]
    to_cache: Callable[[m.PacketIn], bool] | None
    """Offers a packet-in to the flow cache, if any, and returns whether the cache handled it."""
    to_switch: Callable[[list[m.Command]], None]


def after(wait_s: float, deliver: Callable[[T], None], message: T) -> None:
    """Call `deliver(message)` after `wait_s` real seconds, or at once if there is no wait."""
    if wait_s > 0:
        asyncio.get_running_loop().call_later(wait_s, deliver, message)
    else:
        deliver(message)


class DelayLine:
    """Adds the control channel's latency to messages between the core and one session.

    The flow cache is modelled as being next to the switch, so the cache's fast path is not delayed.
    """

    def __init__(self, delay_s: float, ends: LineEnds) -> None:
        """`delay_s` is the one-way delay, in real seconds."""
        self._delay_s = delay_s
        self._ends = ends

    def up(self, event: m.Event) -> None:
        """Carry an event from the switch to the flow cache or the core."""
        ends = self._ends
        if ends.to_cache and type(event) is m.PacketIn and ends.to_cache(event):
            return
        if self._delay_s and not m.is_fast_path(event):
            after(self._delay_s, ends.to_core, event)
        else:
            ends.to_core(event)

    def down(self, commands: list[m.Command]) -> None:
        """Carry commands from the core to the switch."""
        if not self._delay_s:
            self.arrive(commands)
            return
        if immediate := [command for command in commands if m.is_fast_path(command)]:
            self.arrive(immediate)
        if delayed := [command for command in commands if not m.is_fast_path(command)]:
            after(self._delay_s, self.arrive, delayed)

    def arrive(self, commands: list[m.Command]) -> None:
        """Hand commands to the session, once their delay has passed."""
        self._ends.to_switch(commands)


_SELECT_LIMIT = 1024
"""`select` accepts only file descriptors below this number."""


class _PreciseSelector(selectors.DefaultSelector):
    """A selector that can wait for less than a millisecond.

    epoll rounds every timeout up to a millisecond, so this class waits with `select` on the epoll
    descriptor, and then collects the events without waiting.
    """

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and timeout > 0 and self.fileno() < _SELECT_LIMIT:
            select.select([self], [], [], timeout)
            timeout = 0
        return super().select(timeout)


def new_loop() -> asyncio.AbstractEventLoop:
    """Return an event loop whose timers are precise to less than a millisecond."""
    return asyncio.SelectorEventLoop(_PreciseSelector())


class Driver:
    """Connects the core to its switches, and advances the core after events and at deadlines."""

    def __init__(
        self,
        controller: Controller,
        targets: Mapping[str, Target],
        clock: ControllerClock,
        make_line: Callable[..., DelayLine] = DelayLine,
    ) -> None:
        self.controller = controller
        self.clock = clock
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf
        self._advance_scheduled = False
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self.digests = DigestPacer(self._handle, controller.counters)
        self.sessions = {
            name: Session(name, target, controller, clock, self.arrive)
            for name, target in targets.items()
        }
        to_cache = self._intercept if controller.cache else None
        self.lines = {
            name: make_line(
                controller.topology.control_delay_s.get(name, 0.0) * clock.slow,
                LineEnds(self.feed, to_cache, session.carry_out),
            )
            for name, session in self.sessions.items()
        }

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Keep the switches connected during the `async with` block.

        If the core raises an exception, the block is cancelled and that exception is raised.
        """

        async def watch() -> None:
            await self._failure

        try:
            async with asyncio.TaskGroup() as group:
                jobs = [watch(), *(session.run() for session in self.sessions.values())]
                tasks = [group.create_task(job) for job in jobs]
                yield
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self.digests.close()

    async def provisioned(
        self, names: Iterable[str], timeout_s: float, check: Callable[[], None] = lambda: None
    ) -> None:
        """Wait until these switches are connected and have acknowledged all their entries.

        An observer's switch only needs its pipeline.

        `check` is called repeatedly, and may raise to end the wait. Raises RunError after
        `timeout_s`.
        """
        give_up_s = time.monotonic() + timeout_s
        waiting = list(names)
        while waiting := [name for name in waiting if not self._is_provisioned(name)]:
            check()
            if time.monotonic() > give_up_s:
                trouble = (
                    self.sessions[waiting[0]].trouble or "the switch does not accept its rules"
                )
                raise RunError(f"switch {waiting[0]} is not ready after {timeout_s:g} s: {trouble}")
            await asyncio.sleep(0.02)

    def _is_provisioned(self, name: str) -> bool:
        if (session := self.sessions[name]).observer:
            return session.readable
        switch = self.controller.switches[name]
        return switch.connected and switch.writer.in_sync

    def arrive(self, event: m.Event) -> None:
        """Take an event from a session, and send it through that switch's delay line."""
        self.lines[event.switch].up(event)

    def feed(self, event: m.Event) -> None:
        """Hand an event to the core now. Only a policy's digests wait their turn in a queue."""
        if type(event) is not m.Digests:
            self._handle(event)
        elif not self._failure.done():
            self.digests.put(event)

    def _handle(self, event: m.Event) -> None:
        try:
            self.controller.handle(event, self.clock.now_s())
        except Exception as error:
            self._fail(error)
        self.wake()

    def _intercept(self, event: m.PacketIn) -> bool:
        """Offer a packet-in to the flow cache. Return False if the core must still handle it."""
        self.wake()
        try:
            return self.controller.intercept(event, self.clock.now_s())
        except Exception as error:
            self._fail(error)
            return True

    def wake(self) -> None:
        """Schedule one `advance` of the core, to run after the events that have already arrived."""
        if not self._advance_scheduled:
            self._advance_scheduled = True
            self._loop.call_soon(self._advance)

    def _fail(self, error: Exception) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)

    def _on_timer(self) -> None:
        self._timer_s = math.inf
        self._advance()

    def _advance(self) -> None:
        """Send the core's commands, and set a timer for its next deadline."""
        self._advance_scheduled = False
        if self._failure.done():
            return
        by_switch: defaultdict[str, list[m.Command]] = defaultdict(list)
        try:
            for command in self.controller.advance(self.clock.now_s()):
                by_switch[command.switch].append(command)
            for name, commands in by_switch.items():
                self.lines[name].down(commands)
        except Exception as error:
            self._fail(error)
        if (deadline_s := self.controller.deadline_s()) < self._timer_s:
            if self._timer:
                self._timer.cancel()
            self._timer_s = deadline_s
            self._timer = self._loop.call_later(self.clock.wait_s(deadline_s), self._on_timer)
