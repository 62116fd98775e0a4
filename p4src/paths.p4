// The latest unicast flow that had no route, so that the controller can name it. A probe takes it.
register<flow_t>(1) unrouted;

// Labels a packet with its destination's current path. The label is part of the key of `flows`,
// so changing it here makes every rule for the old path stop matching at once.
control Paths(in headers_t hdr, inout metadata_t meta) {
    @name(".by_five_tuple") action by_five_tuple(bit<16> label) {
        meta.label = label;
    }

    @name(".by_host_pair") action by_host_pair(bit<16> label) {
        meta.label = label;
        meta.protocol = 0;
        meta.src_port = 0;
        meta.dst_port = 0;
    }

    @name(".no_route") action no_route() {
        meta.drop = Drop.NO_ROUTE;
    }

    @name(".paths") table paths {
        key = {
            meta.dst: lpm @name("dst");
        }
        actions = { by_five_tuple; by_host_pair; @defaultonly no_route; }
        const default_action = no_route;
        size = PATHS_SIZE;
    }

    apply {
        paths.apply();
        if (meta.drop == Drop.NO_ROUTE && hdr.ethernet.dst[40:40] == 0) {
            unrouted.write(0, flow_of(meta));
        }
    }
}
