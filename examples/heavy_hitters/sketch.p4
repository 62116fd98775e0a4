// A count-min sketch (Cormode and Muthukrishnan, 2005) that reports heavy hitters.
// docs/own-p4.md walks through this file.

const bit<32> COLUMNS = 16384;
// A flow is a heavy hitter once it has sent this many packets.
const bit<32> THRESHOLD = 16;

struct heavy_hitter_t {
    address_t src;
    address_t dst;
    bit<8> protocol;
    bit<16> src_port;
    bit<16> dst_port;
}

// One row of the sketch. It counts a packet in one column, and returns that column's new count.
control Row(in bit<32> column, out bit<32> count) {
    register<bit<32>>(COLUMNS) counts;

    apply {
        @atomic {
            counts.read(count, column);
            count = count |+| 1;
            counts.write(column, count);
        }
    }
}

control Extension(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Row() row1;
    Row() row2;

    apply {
        // The rows need different polynomials. With one CRC and two seeds, flows that collide in
        // one row would collide in the other too.
        bit<32> column1;
        bit<32> column2;
        hash(column1, HashAlgorithm.crc32, 32w0, { flow_of(meta) }, COLUMNS);
        hash(column2, HashAlgorithm.crc16, 32w0, { flow_of(meta) }, COLUMNS);

        bit<32> count1;
        bit<32> count2;
        row1.apply(column1, count1);
        row2.apply(column2, count2);

        // Collisions only add to a count, so the lower count is the better estimate. A flow that
        // has a rule does not miss, and needs no further report.
        if (count1 >= THRESHOLD && count2 >= THRESHOLD && meta.report == Report.MISS) {
            digest<heavy_hitter_t>(
                1, { meta.src, meta.dst, meta.protocol, meta.src_port, meta.dst_port });
        }
    }
}
