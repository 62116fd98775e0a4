const bit<8> TCP_FIN_OR_RST = 0x05;
const bit<3> ELEPHANT_PCP = 1;

// The digest for a TCP FIN or RST that hits a rule. Its fields are the packet's flow-table key.
struct closed_t {
    bit<16> port;
    bit<16> label;
    flow_t flow;
}

// Marks a packet of an elephant flow in its VLAN priority. An untagged packet gets a priority tag
// (VLAN 0), which hosts treat as no tag.
control MarkElephant(inout headers_t hdr) {
    apply {
        if (!hdr.vlan[0].isValid()) {
            hdr.vlan[0].setValid();
            hdr.vlan[0].dei = 0;
            hdr.vlan[0].vid = 0;
            hdr.vlan[0].ether_type = hdr.ethernet.ether_type;
            hdr.ethernet.ether_type = ETHER_VLAN;
        }
        hdr.vlan[0].pcp = ELEPHANT_PCP;
    }
}

// Looks a packet up in the flow rules, which the controller installs in response to misses.
control Flows(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".flow_counter") direct_counter(CounterType.packets_and_bytes) flow_counter;
    @name(".wildcard_counter") direct_counter(CounterType.packets_and_bytes) wildcard_counter;
    bit<32> hit_slot = 0;
    bit<1> is_elephant = 0;

    @name(".forward") action forward(bit<9> port, bit<32> slot, bit<1> elephant) {
        std.egress_spec = port;
        hit_slot = slot;
        is_elephant = elephant;
    }

    @name(".discard") action discard(bit<32> slot) {
        meta.drop = Drop.DENIED;
        hit_slot = slot;
    }

    @name(".miss") action miss() {
        meta.report = Report.MISS;
    }

    @name(".flows") table flows {
        key = {
            std.ingress_port: exact @name("port");
            meta.label: exact @name("label");
            meta.src: exact @name("src");
            meta.dst: exact @name("dst");
            meta.protocol: exact @name("protocol");
            meta.src_port: exact @name("src_port");
            meta.dst_port: exact @name("dst_port");
        }
        actions = { forward; discard; @defaultonly miss; }
        const default_action = miss;
        counters = flow_counter;
        size = FLOWS_SIZE;
    }

    // This table replaces `flows` for a packet whose route has the action `by_wildcard`. Its rules
    // (megaflows) do not match on the ingress port.
    @name(".wildcards") table wildcards {
        key = {
            meta.label: exact @name("label");
            meta.src: ternary @name("src");
            meta.dst: ternary @name("dst");
            meta.protocol: ternary @name("protocol");
            meta.src_port: ternary @name("src_port");
            meta.dst_port: ternary @name("dst_port");
        }
        actions = { forward; discard; @defaultonly miss; }
        const default_action = miss;
        counters = wildcard_counter;
        size = FLOWS_SIZE;
    }

    apply {
        if (meta.by_wildcard == 1) {
            wildcards.apply();
        } else {
            flows.apply();
        }
        if (meta.report != Report.MISS) {
            RecordHit.apply(hit_slot, std.ingress_global_timestamp);
            if (is_elephant == 1) {
                MarkElephant.apply(hdr);
            }
            if (meta.tcp_flags & TCP_FIN_OR_RST != 0) {
                digest<closed_t>(1, { (bit<16>)std.ingress_port, meta.label, flow_of(meta) });
            }
        }
    }
}
