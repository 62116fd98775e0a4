import asyncio

from controlplane import Flow
from controlplane import messages as m
from controlplane.p4runtime.ageing import Ageing
from controlplane.p4runtime.clock import Clock
from controlplane.p4runtime.hits import Hits


def test_a_long_timeout_gets_its_timer_late_and_an_evicted_rule_none():
    clock = Clock(slow=0.02)

    def change(slot, timeout_s):
        key = 1, 2, Flow.of("10.0.0.1", "10.0.0.2", 17, slot, 9)
        if timeout_s is None:
            return m.Op.DELETE, m.Table.FLOWS, key, None
        return m.Op.ADD, m.Table.FLOWS, key, m.Action(2, slot, False, timeout_s)

    async def armed():
        times_s, last = {}, asyncio.Event()

        async def write(changes):
            times_s.update({slot: clock.now_s() for _, slot, _ in changes})
            if 2 in times_s:
                last.set()
            return []

        ageing = Ageing(clock, Hits(print), write, print)
        ageing.on_written([change(0, 5), change(1, 40), change(2, 60), change(1, None)], [], 0.0)
        clock.start()
        task = asyncio.create_task(ageing.arm_timers())
        await asyncio.wait_for(last.wait(), 20)
        task.cancel()
        return times_s

    times_s = asyncio.run(armed())
    assert list(times_s) == [0, 2]
    assert times_s[2] >= 40
