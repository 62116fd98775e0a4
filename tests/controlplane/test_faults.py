import pytest

from tests.faults import check

FOUND = 123, 133, 176, 201, 233, 296, 355, 996, 1258, 1506, 3706, 5279


@pytest.mark.parametrize("seed", [*range(24), *FOUND])
def test_the_controller_recovers_from_a_bad_channel_restarts_and_tampering(seed):
    check(seed)


@pytest.mark.parametrize("seed", [38, 138, 217, 304, 715, 934, 944])
def test_so_it_does_on_a_slow_device(seed):
    check(seed, device=True)


@pytest.mark.parametrize("seed", range(10))
def test_so_it_does_with_wildcard_rules(seed):
    check(seed, wildcard=True)
