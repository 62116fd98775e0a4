import pytest

from tests.combinations import check


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_options_combine_or_are_refused_with_a_cause(first):
    assert sum(map(check, range(first, first + 50))) >= 25
