"""PTF tests of the sketch. Run them from examples/heavy_hitters:

flowbed ptf tests --p4 sketch.p4
"""

from ptf import testutils

from flowbed import Flow, PipelineTest

THRESHOLD = 16  # as in sketch.p4
UDP = 17


def udp_packet(src_port: int) -> bytes:
    ends = {"ip_src": "10.0.0.1", "ip_dst": "10.0.0.2"}
    return bytes(testutils.simple_udp_packet(**ends, udp_sport=src_port, udp_dport=53))


class FlowIsReportedAtTheThreshold(PipelineTest):
    def runTest(self) -> None:
        self.add_route()
        for _ in range(THRESHOLD - 1):
            testutils.send_packet(self, 1, udp_packet(1000))
            self.receive_packet_in()
        self.verify_no_digest("heavy_hitter_t")

        testutils.send_packet(self, 1, udp_packet(1000))
        digest = self.receive_digest("heavy_hitter_t")
        assert Flow.of(**digest) == Flow.of("10.0.0.1", "10.0.0.2", UDP, 1000, 53)


class SmallFlowsAndFlowsWithARuleAreNotReported(PipelineTest):
    def runTest(self) -> None:
        self.add_route()
        self.add_flow_rule(udp_packet(1000), in_port=1, out_port=2)
        for number in range(2 * THRESHOLD):
            testutils.send_packet(self, 1, udp_packet(1000))
            testutils.verify_packet(self, udp_packet(1000), 2)
            testutils.send_packet(self, 1, udp_packet(2000 + number))
            self.receive_packet_in()
        self.verify_no_digest("heavy_hitter_t")
