// IPv4 addresses are held as ::ffff:a.b.c.d, so one table serves both versions.
typedef bit<128> address_t;
// Source, destination, protocol, source port and destination port, in that order.
typedef bit<296> flow_t;
// Since the switch started.
typedef bit<48> time_us_t;

enum bit<8> Command { SEND = 0, SET_OCCUPANCY = 1, PROBE = 2, READ_HITS = 3 }
enum bit<8> Report { NONE = 0, MISS = 1, PROBE = 2, HITS = 3, NEIGHBOUR = 4, LINK = 5 }
enum bit<8> Drop { NONE = 0, NOT_IP = 1, DENIED = 2, NO_ROUTE = 3, THROTTLED = 4 }

// A miss carries its key as the switch parsed it, so the controller parses no packet.
@controller_header("packet_in")
header packet_in_t {
    bit<8> report;
    bit<16> port;
    flow_t flow;
    bit<8> tos;
    bit<8> tcp_flags;
    bit<32> flow_entries;
    bit<32> acl_entries;
    bit<32> active_entries;
    time_us_t time_us;
}

@controller_header("packet_out")
header packet_out_t {
    bit<8> command;
    bit<16> port;
    bit<32> flow_entries;
    bit<32> acl_entries;
}

// 32 slot numbers on the way down, and their last hits on the way up.
header hits_t {
    bit<(HITS_BITS)> cells;
}

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

header vlan_t {
    bit<3> pcp;
    bit<13> dei_and_id;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<35> length_id_and_flags;
    bit<13> fragment_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header ipv4_options_t {
    varbit<320> options;
}

header ipv6_t {
    bit<4> version;
    bit<8> traffic_class;
    bit<36> label_and_length;
    bit<8> next_header;
    bit<8> hop_limit;
    address_t src;
    address_t dst;
}

header ipv6_extension_t {
    bit<8> next_header;
    bit<8> length;
    varbit<16368> body;
}

header ports_t {
    bit<16> src;
    bit<16> dst;
}

// What follows the ports, as far as the flags.
header tcp_t {
    bit<72> numbers_and_offset;
    bit<8> flags;
}

struct headers_t {
    packet_in_t packet_in;
    packet_out_t packet_out;
    hits_t hits;
    ethernet_t ethernet;
    vlan_t[VLAN_DEPTH] vlan;
    ipv4_t ipv4;
    ipv4_options_t ipv4_options;
    ipv6_t ipv6;
    ipv6_extension_t[IPV6_EXTENSION_DEPTH] ipv6_extensions;
    ports_t ports;
    tcp_t tcp;
}

struct metadata_t {
    address_t src;
    address_t dst;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;
    bit<8> tos;
    bit<8> tcp_flags;
    bit<16> label;
    bit<1> by_wildcard;
    Report report;
    Drop drop;
}

flow_t flow_of(in metadata_t meta) {
    return meta.src ++ meta.dst ++ meta.protocol ++ meta.src_port ++ meta.dst_port;
}
