import pytest

from flowbed.studies.reproduce import batch_update, mlfq


def test_only_batches_keep_up_when_each_request_costs_a_rebuild():
    claims, _ = batch_update.at_the_switch(workers=1)
    assert [claim.holds for claim in claims] == [True, True]
    one_by_one_per_s = int(claims[0].ours.split()[-1])
    assert 0.8 < one_by_one_per_s * batch_update.REQUEST_S <= 1


@pytest.mark.slow
def test_an_overloaded_agent_fails_its_own_hosts_and_the_throttle_needs_a_busy_controller():
    claims, _ = mlfq.at_the_agent(workers=1, duration_s=3.7)
    assert [claim.holds for claim in claims] == [True, True, True]
    assert "mlfq with the throttle: 0 of 1" in claims[0].ours
