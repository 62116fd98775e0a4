const bit<16> ETHER_IPV4 = 0x0800;
const bit<16> ETHER_IPV6 = 0x86dd;
const bit<16> ETHER_ARP = 0x0806;
const bit<16> ETHER_LINK_PROBE = 0x88b5;
const bit<16> ETHER_VLAN = 0x8100;
const bit<16> ETHER_QINQ = 0x88a8;
const bit<8> IP_HOP_BY_HOP = 0;
const bit<8> IP_TCP = 6;
const bit<8> IP_UDP = 17;
const bit<8> IP_ROUTING = 43;
const bit<8> IP_FRAGMENT = 44;
const bit<8> IP_AUTHENTICATION = 51;
const bit<8> IP_ICMPV6 = 58;
const bit<8> IP_DESTINATION_OPTIONS = 60;
const bit<8> NEIGHBOUR_SOLICITATION = 135;
const bit<8> NEIGHBOUR_ADVERTISEMENT = 136;
const address_t IPV4_MAPPED = 0xffff00000000;

// Finds the five-tuple of an IPv4 or IPv6 packet, behind any VLAN tags, options and extension
// headers, and copies it to the metadata.
parser FlowbedParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                     inout standard_metadata_t std) {
    bit<16> ether_type;
    bit<32> body_bits;
    bit<13> fragment_offset;

    state start {
        transition select(std.ingress_port) {
            CPU_PORT: from_controller;
            default: ethernet;
        }
    }

    state from_controller {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.command) {
            (bit<8>)Command.READ_HITS: hits;
            default: accept;
        }
    }

    state hits {
        packet.extract(hdr.hits);
        transition accept;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        ether_type = hdr.ethernet.ether_type;
        transition network;
    }

    state network {
        transition select(ether_type) {
            ETHER_IPV4: ipv4;
            ETHER_IPV6: ipv6;
            ETHER_VLAN: vlan;
            ETHER_QINQ: vlan;
            ETHER_ARP: neighbour;
            ETHER_LINK_PROBE: link_probe;
            default: accept;
        }
    }

    state neighbour {
        meta.report = Report.NEIGHBOUR;
        transition accept;
    }

    state link_probe {
        meta.report = Report.LINK;
        transition accept;
    }

    state vlan {
        packet.extract(hdr.vlan.next);
        ether_type = hdr.vlan.last.ether_type;
        transition network;
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        meta.src = IPV4_MAPPED | (address_t)hdr.ipv4.src_addr;
        meta.dst = IPV4_MAPPED | (address_t)hdr.ipv4.dst_addr;
        meta.protocol = hdr.ipv4.protocol;
        meta.tos = hdr.ipv4.diffserv;
        fragment_offset = hdr.ipv4.frag_offset;
        transition select(hdr.ipv4.ihl) {
            5: transport;
            default: ipv4_options;
        }
    }

    state ipv4_options {
        verify(hdr.ipv4.ihl > 5, error.HeaderTooShort);
        packet.extract(hdr.ipv4_options, ((bit<32>)hdr.ipv4.ihl - 5) * 32);
        transition transport;
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        meta.src = hdr.ipv6.src_addr;
        meta.dst = hdr.ipv6.dst_addr;
        meta.protocol = hdr.ipv6.next_header;
        meta.tos = hdr.ipv6.traffic_class;
        fragment_offset = 0;
        transition ipv6_next;
    }

    state ipv6_next {
        transition select(fragment_offset, meta.protocol) {
            (0, IP_HOP_BY_HOP): ipv6_options;
            (0, IP_ROUTING): ipv6_options;
            (0, IP_DESTINATION_OPTIONS): ipv6_options;
            (0, IP_AUTHENTICATION): ipv6_authentication;
            (0, IP_FRAGMENT): ipv6_fragment;
            (0, IP_ICMPV6): icmpv6;
            default: transport;
        }
    }

    state icmpv6 {
        transition select(packet.lookahead<bit<8>>()) {
            NEIGHBOUR_SOLICITATION: neighbour;
            NEIGHBOUR_ADVERTISEMENT: neighbour;
            default: accept;
        }
    }

    // The length field counts units of 8 bytes after the first 8. The body excludes the 2 bytes of
    // `next_header` and `hdr_ext_len`.
    state ipv6_options {
        body_bits = (bit<32>)packet.lookahead<bit<16>>()[7:0] * 64 + 48;
        transition ipv6_extension;
    }

    // The authentication header's length field counts units of 4 bytes after the first 8.
    state ipv6_authentication {
        body_bits = (bit<32>)packet.lookahead<bit<16>>()[7:0] * 32 + 48;
        transition ipv6_extension;
    }

    state ipv6_fragment {
        fragment_offset = packet.lookahead<bit<32>>()[15:3];
        body_bits = 48;
        transition ipv6_extension;
    }

    state ipv6_extension {
        packet.extract(hdr.ipv6_extensions.next, body_bits);
        meta.protocol = hdr.ipv6_extensions.last.next_header;
        transition ipv6_next;
    }

    // Only a packet's first fragment has a transport header. Later fragments get ports of 0.
    state transport {
        transition select(fragment_offset, meta.protocol) {
            (0, IP_TCP): ports;
            (0, IP_UDP): ports;
            default: accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        meta.src_port = hdr.ports.src_port;
        meta.dst_port = hdr.ports.dst_port;
        transition select(meta.protocol) {
            IP_TCP: tcp;
            default: accept;
        }
    }

    state tcp {
        packet.extract(hdr.tcp);
        meta.tcp_flags = hdr.tcp.flags;
        transition accept;
    }
}

control FlowbedDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
