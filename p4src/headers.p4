// An IPv4 address is stored as ::ffff:a.b.c.d, so each table serves both IPv4 and IPv6.
typedef bit<128> address_t;
// A five-tuple is the source, destination, protocol, source port and destination port, in order.
typedef bit<296> flow_t;
// A time is the number of microseconds since the switch started.
typedef bit<48> time_us_t;

// A packet-out's command says what the switch is to do with it.
enum bit<8> Command { SEND = 0, SET_OCCUPANCY = 1, PROBE = 2, READ_HITS = 3, MISS = 4 }
// A packet-in's report says why the switch sent it.
enum bit<8> Report { NONE = 0, MISS = 1, PROBE = 2, HITS = 3, NEIGHBOUR = 4, LINK = 5 }
// The reason for a drop is also an index into the `drops` counter.
enum bit<8> Drop {
    NONE = 0, NOT_IP = 1, DENIED = 2, NO_ROUTE = 3, THROTTLED = 4, PACKET_IN_LIMIT = 5
}

// A packet-in carries the five-tuple that the switch parsed, so the controller does not have to
// parse a packet that missed. It also carries the occupancy registers and the switch's time.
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

// SEND uses `port`, and SET_OCCUPANCY uses the two counts of entries.
@controller_header("packet_out")
header packet_out_t {
    bit<8> command;
    bit<16> port;
    bit<32> flow_entries;
    bit<32> acl_entries;
}

// In a READ_HITS packet-out, this header holds 32 slot numbers of 48 bits each. In the packet-in
// that answers it, the header holds the time of each slot's last hit.
header hits_t {
    bit<(HITS_BITS)> elements;
}

header ethernet_t {
    bit<48> dst_addr;
    bit<48> src_addr;
    bit<16> ether_type;
}

header vlan_t {
    bit<3> pcp;
    bit<1> dei;
    bit<12> vid;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<8> diffserv;
    bit<16> total_len;
    bit<16> identification;
    bit<3> flags;
    bit<13> frag_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> hdr_checksum;
    bit<32> src_addr;
    bit<32> dst_addr;
}

header ipv4_options_t {
    varbit<320> options;
}

header ipv6_t {
    bit<4> version;
    bit<8> traffic_class;
    bit<20> flow_label;
    bit<16> payload_len;
    bit<8> next_header;
    bit<8> hop_limit;
    address_t src_addr;
    address_t dst_addr;
}

header ipv6_extension_t {
    bit<8> next_header;
    bit<8> hdr_ext_len;
    varbit<16368> body;
}

// TCP and UDP both begin with these two fields.
header ports_t {
    bit<16> src_port;
    bit<16> dst_port;
}

// The TCP fields that follow the ports. The pipeline needs nothing after the flags, so the window,
// checksum, urgent pointer and options stay in the payload.
header tcp_t {
    bit<32> seq_no;
    bit<32> ack_no;
    bit<4> data_offset;
    bit<4> reserved;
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
    // The parser fills in the five-tuple. The action `by_mask` may then clear some of its bits.
    address_t src;
    address_t dst;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;
    bit<8> tos;
    bit<8> tcp_flags;
    // The path label equals this switch's egress port for the path.
    bit<16> label;
    // This flag selects the table `wildcards` instead of `flows`.
    bit<1> by_wildcard;
    Report report;
    Drop drop;
}

flow_t flow_of(in metadata_t meta) {
    return meta.src ++ meta.dst ++ meta.protocol ++ meta.src_port ++ meta.dst_port;
}
