import pytest

from flowbed.results.summary.tables import summary
from tests.rig import simulate


@pytest.mark.parametrize(
    ("packets", "delivered", "shown"),
    [(0, 0, "0"), (3, 0, "0 (0.00%)"), (100_000, 99_999, "99,999 (99.99%)"), (3, 3, "3 (100.00%)")],
)
def test_only_a_delivery_of_every_packet_reads_as_100_percent(packets, delivered, shown):
    result = dict(simulate(packets=[(0, 0)])) | {"packets": packets, "delivered": delivered}
    assert dict(summary(result))["delivered"] == shown
