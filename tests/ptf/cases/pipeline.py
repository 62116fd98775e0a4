"""One PTF case for each behaviour of the pipeline. `test_data_plane.py` runs them."""

import finsy as fy
import grpc
from finsy.proto import rpc_code
from ptf import testutils
from scapy.layers.inet import IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import ICMPv6ND_NS, IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether

from controlplane import Flow
from controlplane.p4runtime.pipeline import pipeline
from flowbed import PipelineTest
from tests.p4client import HOST, Client, default_path, flow_entry
from tests.waiting import wait_for

ETH = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
ENDS, ENDS6 = {"src": "10.0.0.1", "dst": "10.0.0.2"}, {"src": "fd00::1", "dst": "fd00::2"}
FLOW = Flow.of(*ENDS.values(), 6, 1000, 80)
NOT_IP, DENIED, NO_ROUTE, THROTTLED, PACKET_IN_LIMIT = 1, 2, 3, 4, 5


def tcp(flags="A", sport=1000, dport=80, link=ETH, **ip):
    return bytes(link / IP(**ENDS, **ip) / TCP(sport=sport, dport=dport, flags=flags) / (b"x" * 20))


class Case(PipelineTest):
    def setUp(self):
        super().setUp()
        self.load_pipeline(pipeline(flows=4, acl=2))
        self.add_route()

    def dropped(self, reason):
        return self.read_counter("drops", reason)["packets"]

    def miss(self, packet, port=1):
        testutils.send_packet(self, port, packet)
        return self.receive_packet_in()

    def forwards(self, packet, expected=None):
        testutils.send_packet(self, 1, packet)
        testutils.verify_packet(self, expected or packet, 2, timeout=10)

    def drops(self, packet, reason):
        before = self.dropped(reason)
        testutils.send_packet(self, 1, packet)
        wait_for(lambda: self.dropped(reason) == before + 1)

    def probe(self):
        self.send_packet_out(b"\0", command=2)
        return self.receive_packet_in()


class MissCarriesThePacketAndItsKey(Case):
    def runTest(self):
        packet = tcp("S", tos=48)
        miss = self.miss(packet, 3)
        assert (miss["payload"], miss["port"], miss["tos"], miss["tcp_flags"]) == (packet, 3, 48, 2)
        assert miss["flow"] == int.from_bytes(FLOW)
        self.send_packet_out(packet, port=2)
        testutils.verify_packet(self, packet, 2, timeout=10)


class ParserFindsTheFlow(Case):
    def runTest(self):
        udp = UDP(sport=5, dport=6) / (b"x" * 20)
        for packet, flow in [
            (tcp(link=ETH / Dot1AD(vlan=5) / Dot1Q(vlan=6)), FLOW),
            (tcp(options=[IPOption_NOP()] * 8), FLOW),
            (tcp(frag=7), Flow.of(*ENDS.values(), 6)),
            (
                ETH / IPv6(**ENDS6) / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment() / udp,
                Flow.of(*ENDS6.values(), 17, 5, 6),
            ),
            (
                ETH / IPv6(**ENDS6) / IPv6ExtHdrFragment(offset=2) / udp,
                Flow.of(*ENDS6.values(), 17),
            ),
        ]:
            miss = self.miss(bytes(packet))
            assert (miss["flow"], miss["payload"]) == (int.from_bytes(flow), bytes(packet))
            self.add_flow_rule(packet, 1, 2)
            self.forwards(bytes(packet))
            self.delete_rule("flows", self.read_rules("flows")[0]["match"])
        self.drops(bytes(ETH) + bytes(50), NOT_IP)
        self.drops(tcp()[:40], NOT_IP)


class HitIsForwardedAndCounted(Case):
    def runTest(self):
        self.add_flow_rule(tcp(), 1, 2)
        self.forwards(tcp())
        self.forwards(tcp())
        rule = self.read_rules("flows")[0]
        assert (rule["packets"], rule["bytes"]) == (2, 2 * len(tcp()))
        assert self.miss(tcp(), 3)["port"] == 3


class LabelRetiresOldRules(Case):
    def runTest(self):
        self.add_flow_rule(tcp(), 1, 2)
        self.modify_rule("paths", {}, "by_five_tuple", {"label": 3})
        assert self.miss(tcp())["payload"] == tcp()
        self.delete_rule("paths", {})
        self.drops(tcp(), NO_ROUTE)


class HostPairKey(Case):
    def runTest(self):
        self.client.write(
            ~default_path(src=HOST, dst=HOST), +flow_entry(1, Flow.of(*ENDS.values()), 2)
        )
        self.forwards(tcp(sport=1))
        self.forwards(tcp(sport=2))


class KeyOfSomeFields(Case):
    def runTest(self):
        covered = Flow.of("::", ENDS["dst"], 0, 0, FLOW.dst_port)
        self.client.write(~default_path(dst=HOST, dst_port=0xFFFF), +flow_entry(1, covered, 2))
        self.forwards(tcp(sport=1))
        assert self.miss(tcp(dport=9))["payload"] == tcp(dport=9)


class AclFollowsPriorities(Case):
    def runTest(self):
        self.insert_rule("acl", {"dst_port": 80}, "deny", priority=1)
        self.insert_rule("acl", {"src_port": (1000, 0xFFF8)}, "permit", priority=2)
        self.client.write(
            +flow_entry(1, FLOW, 2),
            +flow_entry(1, Flow.of(*ENDS.values(), 6, 1001, 80)),
        )
        self.forwards(tcp())
        self.drops(tcp(sport=999), DENIED)
        self.drops(tcp(sport=1001), DENIED)
        assert {r["priority"]: r["packets"] for r in self.read_rules("acl")} == {1: 1, 2: 2}


class TablesAreBoundedAndErrorsComePerUpdate(Case):
    def runTest(self):
        updates = [+flow_entry(port, FLOW, 2) for port in (1, 1, 2, 3, 4, 5)] + [
            -flow_entry(9, FLOW)
        ]
        assert self.client.try_write(*updates) == [
            0,
            rpc_code.ALREADY_EXISTS,
            0,
            0,
            0,
            rpc_code.UNKNOWN,
            rpc_code.NOT_FOUND,
        ]


class ElephantsAreMarked(Case):
    def runTest(self):
        self.client.write(+flow_entry(1, FLOW, 2, elephant=1))
        self.forwards(tcp(), tcp(link=ETH / Dot1Q(prio=1, vlan=0)))
        self.forwards(tcp(link=ETH / Dot1Q(vlan=7)), tcp(link=ETH / Dot1Q(prio=1, vlan=7)))


class RegistersHoldOccupancy(Case):
    def runTest(self):
        self.client.write(
            +flow_entry(1, FLOW, 2), +flow_entry(1, Flow.of(*ENDS.values(), 6, 5, 80), 2, slot=1)
        )
        self.send_packet_out(b"\0", command=1, flow_entries=2, acl_entries=7)
        assert self.probe()["active_entries"] == 0
        for sport in (1000, 5, 1000):
            self.forwards(tcp(sport=sport))
        for report in (self.miss(tcp(sport=6)), self.probe()):
            assert (report["flow_entries"], report["acl_entries"], report["active_entries"]) == (
                2,
                7,
                2,
            )
        self.forwards(tcp())
        assert self.probe()["active_entries"] == 1


class MeterLimitsOnePortsMisses(Case):
    def runTest(self):
        self.client.write(
            fy.P4MeterEntry(
                "miss_meter", index=1, config=fy.P4MeterConfig(cir=1, cburst=3, pir=1, pburst=3)
            )
        )
        for _ in range(30):
            testutils.send_packet(self, 1, tcp())
        wait_for(lambda: self.dropped(THROTTLED) >= 20)
        testutils.send_packet(self, 3, tcp())
        assert 3 <= len(list(iter(lambda: self.receive_packet_in()["port"], 3))) <= 10


class PacketInLimitIsSharedByAllPortsAndSparesOtherPackets(Case):
    def runTest(self):
        config = fy.P4MeterConfig(cir=1, cburst=3, pir=1, pburst=3)
        self.client.write(fy.P4MeterEntry("packet_in_meter", index=0, config=config))
        self.add_flow_rule(FLOW, 1, 2)
        for port in (1, 3) * 15:
            testutils.send_packet(self, port, tcp(sport=1))
        wait_for(lambda: self.read_counter("arrivals", 1)["packets"] == 30)
        testutils.send_packet(self, 2, bytes(ETH / ARP(hwsrc=ETH.src, psrc=ENDS["src"])))
        passed = len(list(iter(lambda: self.receive_packet_in()["port"], 2)))
        assert 3 <= passed <= 10
        assert (self.dropped(PACKET_IN_LIMIT), self.dropped(THROTTLED)) == (30 - passed, 0)
        self.forwards(tcp())


class MissCommandReturnsThroughTheCpuPortOnly(Case):
    def runTest(self):
        self.send_packet_out(tcp(), port=2, command=4)
        packet_in = self.receive_packet_in()
        assert (packet_in["report"], packet_in["port"], packet_in["payload"]) == (1, 510, tcp())
        testutils.verify_no_other_packets(self)


class CloseSendsADigest(Case):
    def runTest(self):
        self.add_flow_rule(FLOW, 1, 2)
        self.forwards(tcp())
        self.forwards(tcp("FA"))
        assert self.receive_digest("closed_t") == {
            "port": 1,
            "label": 2,
            "flow": int.from_bytes(FLOW),
        }
        self.verify_no_digest("closed_t")


class TimerIsReportedAgainButNotRemoved(Case):
    def runTest(self):
        for slot, timeout_ns in ((1, 50_000_000), (2, 0)):
            match, action = fy.Match(slot=slot), fy.Action("NoAction")
            self.client.write(
                +fy.P4TableEntry("timers", match=match, action=action, idle_timeout_ns=timeout_ns)
            )
        for _ in range(2):
            notification = self.client.receive("idle_timeout_notification")
            assert [entry.match["slot"] for entry in notification] == [1]


class HitRecordsItsTimeInItsSlot(Case):
    def runTest(self):
        self.client.write(+flow_entry(1, FLOW, 2, slot=3))
        before_us = self.probe()["time_us"]
        self.forwards(tcp())
        query = b"".join(slot.to_bytes(6) for slot in [3, 2] * 16)
        self.send_packet_out(query + b"tail", command=3)
        answer = self.receive_packet_in()
        times_us = [int.from_bytes(answer["payload"][at : at + 6]) for at in range(0, 192, 6)]
        assert before_us < times_us[0] < answer["time_us"]
        assert (times_us, answer["payload"][192:]) == ([times_us[0], 0] * 16, b"tail")


class NeighbourMessagesSkipTheTables(Case):
    def runTest(self):
        self.delete_rule("paths", {})
        for frame in (
            ETH / ARP(hwsrc=ETH.src, psrc=ENDS["src"], pdst=ENDS["dst"]),
            ETH / IPv6(**ENDS6) / ICMPv6ND_NS(tgt="fd00::2"),
        ):
            assert self.miss(bytes(frame).ljust(60))["report"] == 4
        self.drops(tcp(), NO_ROUTE)
        assert [self.probe()["flow"] for _ in range(2)] == [int.from_bytes(FLOW), 0]


class BackupControllerOnlyReads(Case):
    def runTest(self):
        other = Client(testutils.test_param_get("address"))
        self.addCleanup(other.close)
        assert other.arbitrate(1) == rpc_code.ALREADY_EXISTS
        assert len(other.entries("paths")) == 1
        with self.assertRaises(grpc.RpcError) as refused:
            other.write(-default_path())
        assert refused.exception.code() == grpc.StatusCode.PERMISSION_DENIED
        assert other.arbitrate(11) == rpc_code.OK
        assert self.client.next_arbitration() == rpc_code.ALREADY_EXISTS
