// This register holds the latest unicast flow that had no route, so that the controller can name
// the flow in a warning. A probe reads and clears it.
register<flow_t>(1) unrouted;

// Labels a packet with its destination's current path. The label is part of the key of every rule,
// so changing it here makes every rule for the old path stop matching at once.
control Paths(in headers_t hdr, inout metadata_t meta) {
    @name(".by_five_tuple") action by_five_tuple(bit<16> label) {
        meta.label = label;
    }

    // Masks the five-tuple down to a coarser flow key, such as a host pair. The ACL and the route
    // lookup have already matched on the unmasked fields.
    @name(".by_mask") action by_mask(bit<16> label, address_t src, address_t dst,
                                     bit<8> protocol, bit<16> src_port, bit<16> dst_port) {
        meta.label = label;
        meta.src = meta.src & src;
        meta.dst = meta.dst & dst;
        meta.protocol = meta.protocol & protocol;
        meta.src_port = meta.src_port & src_port;
        meta.dst_port = meta.dst_port & dst_port;
    }

    @name(".by_wildcard") action by_wildcard(bit<16> label) {
        meta.label = label;
        meta.by_wildcard = 1;
    }

    @name(".no_route") action no_route() {
        meta.drop = Drop.NO_ROUTE;
    }

    @name(".paths") table paths {
        key = {
            meta.dst: lpm @name("dst");
        }
        actions = { by_five_tuple; by_mask; by_wildcard; @defaultonly no_route; }
        const default_action = no_route;
        size = PATHS_SIZE;
    }

    apply {
        paths.apply();
        // Bit 40 is the MAC address's group bit, which is 0 for unicast.
        if (meta.drop == Drop.NO_ROUTE && hdr.ethernet.dst_addr[40:40] == 0) {
            unrouted.write(0, flow_of(meta));
        }
    }
}
