import pytest

from tests.faults import check


@pytest.mark.parametrize("seed", range(24))
def test_the_controller_recovers_from_a_bad_channel_restarts_and_tampering(seed):
    check(seed)
