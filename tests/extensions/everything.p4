// An extension that uses every feature of the embedded switch, so that tests can compare the
// embedded switch with BMv2. The low four bits of the source MAC address choose the part that runs.
// Most parts take their input from the destination MAC address, and write their result to it.

struct heavy_t {
    bit<128> src;
    bit<16> dst_port;
    bit<32> packets;
}

struct odd_t {
    bit<3> small;
    bit<12> middle;
    bit<9> port;
    bit<8> constant;
}

// Each algorithm hashes input that is not aligned to bytes, and input from an invalid header.
control Hashes(in headers_t hdr, in metadata_t meta, inout bit<48> value) {
    apply {
        bit<3> which = hdr.ethernet.src_addr[6:4];
        bit<64> wide = 0;
#define FIELDS { value[12:0], 7w0x55, hdr.ipv4.ttl, hdr.ipv4.flags, meta.src_port + 1, meta.src }
        if (which == 0) {
            hash(wide, HashAlgorithm.crc16, 16w0, FIELDS, 32w65536);
        } else if (which == 1) {
            hash(wide, HashAlgorithm.crc32, 16w0, FIELDS, 64w1 << 32);
        } else if (which == 2) {
            hash(wide, HashAlgorithm.crc16_custom, 16w100, FIELDS, 16w1000);
        } else if (which == 3) {
            hash(wide, HashAlgorithm.crc32_custom, value[47:40], FIELDS, value[17:16]);
        } else if (which == 4) {
            hash(wide, HashAlgorithm.csum16, 16w0, FIELDS, 32w65536);
        } else if (which == 5) {
            hash(wide, HashAlgorithm.xor16, 16w0, FIELDS, 32w65536);
        } else if (which == 6) {
            hash(wide, HashAlgorithm.identity, 16w0, FIELDS, 64w0xffffffffffffffff);
        } else {
            hash(wide, HashAlgorithm.crc32, 16w0, { value, (int<5>)value[4:0], -9s3 }, 64w1 << 32);
        }
        value = wide[47:0] ^ (bit<48>)wide[63:48];
    }
}

// A count-min sketch that reports each fourth packet of a source, and a Bloom filter of flows.
control Sketches(in metadata_t meta, inout bit<48> value) {
    register<bit<32>>(64) row0;
    register<bit<32>>(64) row1;
    register<bit<1>>(128) bloom;

    apply {
        bit<32> index;
        bit<32> count0;
        bit<32> count1;
        bit<1> seen;
        hash(index, HashAlgorithm.crc32, 32w0, { meta.src }, 32w64);
        row0.read(count0, index);
        row0.write(index, count0 + 1);
        hash(index, HashAlgorithm.crc16, 32w0, { meta.src }, 32w64);
        row1.read(count1, index);
        row1.write(index, count1 + 1);
        bit<32> estimate = (count0 < count1 ? count0 : count1) + 1;
        if (estimate[1:0] == 0) {
            digest<heavy_t>(1, { meta.src, meta.dst_port, estimate });
        }
        hash(index, HashAlgorithm.crc32, 32w0, { flow_of(meta) }, 32w128);
        bloom.read(seen, index);
        bloom.write(index, 1);
        value = estimate ++ 15w0 ++ seen;
    }
}

// HashPipe with two stages: a new flow always enters the first, and the lighter flow moves on.
control HashPipe(in metadata_t meta, inout bit<48> value) {
    register<flow_t>(2) keys0;
    register<bit<16>>(2) counts0;
    register<flow_t>(2) keys1;
    register<bit<16>>(2) counts1;

    apply {
        bit<32> index;
        flow_t carried;
        bit<16> carried_count;
        hash(index, HashAlgorithm.crc32, 32w0, { flow_of(meta) }, 32w2);
        keys0.read(carried, index);
        counts0.read(carried_count, index);
        keys0.write(index, flow_of(meta));
        counts0.write(index, carried == flow_of(meta) ? carried_count + 1 : 1);
        if (carried != flow_of(meta)) {
            flow_t resident;
            bit<16> count;
            hash(index, HashAlgorithm.crc16, 32w0, { carried }, 32w2);
            keys1.read(resident, index);
            counts1.read(count, index);
            if (resident == carried) {
                counts1.write(index, count + carried_count);
            } else if (count < carried_count) {
                keys1.write(index, carried);
                counts1.write(index, carried_count);
            }
            value[47:32] = count;
        }
    }
}

// A flow starts a new flowlet after an hour of silence, which no test waits for.
control Flowlets(in metadata_t meta, in standard_metadata_t std, inout bit<48> value) {
    register<time_us_t>(16) last_seen;

    apply {
        bit<32> index;
        time_us_t last_us;
        hash(index, HashAlgorithm.crc16, 32w0, { meta.src, meta.protocol, meta.src_port }, 32w16);
        last_seen.read(last_us, index);
        last_seen.write(index, std.ingress_global_timestamp);
        bool is_new = last_us == 0 || std.ingress_global_timestamp - last_us > 3600000000;
        value[31:31] = (bit<1>)is_new;
    }
}

// Drops packets until a UDP packet has been followed by a TCP packet.
control PortKnocking(in metadata_t meta, inout standard_metadata_t std, inout bit<48> value) {
    register<bit<2>>(1) stages;
    bit<2> stage;

    action go(bit<2> next) {
        stage = next;
    }

    table sequence {
        key = { stage: exact; meta.protocol: ternary; }
        actions = { go; }
        const entries = { (0, 17): go(1); (1, 6): go(2); (2, _): go(2); }
        const default_action = go(0);
    }

    apply {
        stages.read(stage, 0);
        sequence.apply();
        stages.write(0, stage);
        value[1:0] = stage;
        if (stage != 2) {
            mark_to_drop(std);
        }
    }
}

control Arithmetic(in headers_t hdr, inout bit<48> value) {
    register<int<16>>(4) balances;

    action fold(in bit<8> a, in bit<8> b) {
        if (a > b) {
            value[7:0] = a - b;
            if (a[0:0] == 1) {
                balances.write(0, (int<16>)(a ++ b));
            }
        } else if (b > 200) {
            value[15:8] = a * b;
        } else {
            value = ~value;
        }
    }

    apply {
        bit<3> which = hdr.ethernet.src_addr[6:4];
        bit<8> a = value[7:0];
        bit<8> b = value[15:8];
        int<8> x = (int<8>)a;
        int<8> y = (int<8>)b;
        if (which == 0) {
            value = (a |+| b) ++ (a |-| b) ++ (bit<8>)(x |+| y) ++ (bit<8>)(x |-| y)
                ++ (bit<8>)(x * y) ++ (bit<8>)(x - y);
        } else if (which == 1) {
            value = (bit<16>)(int<16>)x ++ (bit<8>)(x >> b[2:0]) ++ (bit<8>)(x << b[3:0])
                ++ (a >> b) ++ (bit<8>)-x;
        } else if (which == 2) {
            value = (bit<48>)((bit<1>)(x < y) ++ (bit<1>)(x >= -3) ++ (bit<1>)(x == ~y) ++ -a);
        } else if (which <= 4) {
            // The last two indices are out of range.
            int<16> balance = 7;
            bit<32> index = (bit<32>)value[17:16] + (bit<32>)value[19:19] * 2;
            balances.read(balance, index);
            value = (bit<48>)((bit<1>)(balance < 0) ++ (bit<16>)(balance >> 4));
            balance = balance + (int<16>)x;
            balances.write(index, balance);
            value[47:24] = (bit<24>)((bit<1>)(balance < 0) ++ (bit<16>)balance);
        } else {
            fold(a, b);
        }
    }
}

// The controller writes `services` and `prefixes`. The other tables have const entries.
control Tables(in headers_t hdr, in metadata_t meta, inout bit<48> value) {
    @name(".service_counter") direct_counter(CounterType.packets_and_bytes) service_counter;
    @name(".service_meter") direct_meter<bit<2>>(MeterType.packets) service_meter;
    @name(".knock_counter") direct_counter(CounterType.packets) knock_counter;
    @name(".prefix_meter") direct_meter<bit<2>>(MeterType.bytes) prefix_meter;
    bit<2> colour = 3;
    bit<2> prefix_colour = 3;

    @name(".tag") action tag(bit<8> number) {
        value[47:24] = value[39:24] ++ number;
    }

    @name(".police") action police(bit<8> number) {
        service_meter.read(colour);
        service_counter.count();
        value[47:40] = number;
    }

    @name(".limit") action limit() {
        prefix_meter.read(prefix_colour);
    }

    @name(".services") table services {
        key = {
            value[7:0]: range @name("level");
            meta.protocol: optional @name("protocol");
            hdr.ipv4.isValid(): exact @name("is_ipv4");
        }
        actions = { tag; police; }
        default_action = tag(9);
        counters = service_counter;
        meters = service_meter;
        size = 8;
    }

    @name(".prefixes") table prefixes {
        key = {
            value[19:4]: lpm @name("prefix");
            meta.src_port & 0x0001: exact @name("parity");
        }
        actions = { tag; limit; NoAction; }
        meters = prefix_meter;
        size = 8;
    }

    @name(".knocks") table knocks {
        key = {
            value[7:0]: range @name("level");
            value[15:8]: ternary @name("flags");
            meta.protocol: optional @name("protocol");
        }
        actions = { tag; NoAction; }
        const entries = {
            (0 .. 99, 0x80 &&& 0x80, 6): tag(1);
            (50 .. 200, _, 17): NoAction();
            (_, 1 &&& 3, _): tag(3);
            (20 .. 120, _, _): tag(4);
        }
        counters = knock_counter;
    }

    @name(".classes") table classes {
        key = { value[23:16]: lpm @name("class"); }
        actions = { tag; }
        const entries = {
            0x80 &&& 0x80: tag(5);
            0xc0 &&& 0xc0: tag(6);
            _: tag(7);
        }
    }

    apply {
        if (services.apply().hit) {
            value[23:23] = 1;
        }
        if (prefixes.apply().miss) {
            value[22:22] = 0;
        }
        switch (knocks.apply().action_run) {
            tag: { classes.apply(); }
            default: { value[21:20] = 0; }
        }
        switch (meta.protocol) {
            6:
            17: { value[19:16] = 1; }
            default: { value[19:16] = 2; }
        }
        value[3:0] = colour ++ prefix_colour;
    }
}

control Extension(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".parts") counter(12, CounterType.packets_and_bytes) parts;
    @name(".source_meter") meter(4, MeterType.bytes) source_meter;

    action leave() {
        if (hdr.ethernet.dst_addr[0:0] == 1) {
            exit;
        }
        hdr.ethernet.dst_addr = 1;
    }

    apply {
        bit<4> part = hdr.ethernet.src_addr[3:0];
        bit<48> value = hdr.ethernet.dst_addr;
        parts.count((bit<32>)part);
        if (part <= 1) {
            Hashes.apply(hdr, meta, value);
        } else if (part == 2 && hdr.ethernet.src_addr[4:4] == 0) {
            Sketches.apply(meta, value);
        } else if (part == 2) {
            HashPipe.apply(meta, value);
            Flowlets.apply(meta, std, value);
            PortKnocking.apply(meta, std, value);
        } else if (part <= 4) {
            Arithmetic.apply(hdr, value);
        } else if (part <= 8) {
            Tables.apply(hdr, meta, value);
        } else if (part == 9) {
            bit<2> colour;
            source_meter.execute_meter((bit<32>)value[1:0], colour);
            value = (bit<48>)colour;
        } else if (part == 10 && hdr.ipv4.isValid()) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            hdr.ipv4.diffserv[7:2] = 46;
        } else if (part == 11 && value[16:16] == 1) {
            digest<heavy_t>(1, { meta.dst, value[15:0], 0 });
        } else if (part == 11) {
            digest<odd_t>(1, { value[2:0], value[15:4], std.ingress_port, 7 });
            log_msg("port {} has the value {}", { std.ingress_port, (int<8>)value[7:0] });
        } else if (part == 12) {
            value = std.packet_length[15:0] ++ std.ingress_port ++ std.egress_spec
                ++ std.egress_port ++ std.instance_type[1:0] ++ std.checksum_error
                ++ std.mcast_grp[0:0] ++ std.priority[0:0];
        } else if (part == 13) {
            leave();
        } else if (part == 14) {
            if (value[8:8] == 1) {
                hdr.vlan.pop_front(1);
            } else {
                hdr.vlan.push_front(1);
                hdr.vlan[0] = { 1, 0, value[11:0], hdr.ethernet.ether_type };
            }
        } else if (part == 15) {
            // The bounds are equal if the input's first two bytes are equal.
            assert(value != 0xdead);
            assume(std.ingress_port != 0);
            random(value, (bit<48>)value[47:40], (bit<48>)value[39:32]);
        }
        hdr.ethernet.dst_addr = value;
    }
}
