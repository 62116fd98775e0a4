// A reactive switch with bounded tables. An IP packet passes the ACL, the path table and a flow
// table, and goes to the controller if it matches no flow rule. docs/pipeline.md has the details.
#include <core.p4>
#include <v1model.p4>

#include "sizes.p4"
#include "headers.p4"
#include "parser.p4"
#include "occupancy.p4"
#include "ageing.p4"
#include "acl.p4"
#include "paths.p4"
#include "flows.p4"
#include "packetio.p4"
#include "checksum.p4"

// `--p4 FILE` defines EXTENSION as the path of a file with the control `Extension`.
#ifdef EXTENSION
const bit<9> DROP_PORT = 511; // `mark_to_drop` sets this egress port.
#include EXTENSION
#endif

control FlowbedIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Counts dropped packets. The index is the value of `Drop`, or 0 for an extension's drop.
    @name(".drops") counter(DROP_REASONS, CounterType.packets) drops;
    // Index 0 counts all IP packets, and index 1 counts the IP packets that miss.
    @name(".arrivals") counter(2, CounterType.packets_and_bytes) arrivals;

    apply {
        if (hdr.packet_out.isValid()) {
            FromController.apply(hdr, meta, std);
        } else if (meta.report != Report.NONE) {
            // ARP, neighbour discovery and link probes skip the tables and go to the controller.
        } else if (std.parser_error != error.NoError
                   || !(hdr.ipv4.isValid() || hdr.ipv6.isValid())) {
            meta.drop = Drop.NOT_IP;
        } else {
            arrivals.count(0);
            Acl.apply(meta);
            if (meta.drop == Drop.NONE) {
                Paths.apply(hdr, meta);
            }
            if (meta.drop == Drop.NONE) {
                Flows.apply(hdr, meta, std);
            }
            if (meta.report == Report.MISS) {
                arrivals.count(1);
            }
        }
        if (meta.report != Report.NONE) {
            ToController.apply(hdr, meta, std);
        }
        if (meta.drop != Drop.NONE) {
            drops.count((bit<32>)(bit<8>)meta.drop);
            mark_to_drop(std);
        }
#ifdef EXTENSION
        // The extension comes last, so that its `exit` cannot skip a packet-in or a drop.
        if ((hdr.ipv4.isValid() || hdr.ipv6.isValid())
                && meta.drop != Drop.NOT_IP && meta.report != Report.NEIGHBOUR) {
            bool dropped = meta.drop != Drop.NONE;
            Extension.apply(hdr, meta, std);
            if (dropped) {
                mark_to_drop(std); // An extension cannot overrule the ACL.
            } else if (std.egress_spec == DROP_PORT) {
                drops.count(0);
            } else if (std.egress_spec != CPU_PORT) {
                hdr.packet_in.setInvalid(); // The extension may have forwarded a miss by itself.
            }
        }
#endif
    }
}

control FlowbedEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
#ifdef EXTENSION
        // An extension that ends with `exit` skips the same check in ingress.
        if (meta.drop != Drop.NONE) {
            mark_to_drop(std);
        }
#endif
    }
}

V1Switch(FlowbedParser(), NoChecksum(), FlowbedIngress(),
         FlowbedEgress(), UpdateChecksum(), FlowbedDeparser()) main;
