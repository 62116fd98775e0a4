// Drops what it can prove is denied. Everything else needs a rule in `flows`, which the
// controller gives only after consulting the whole rule set.
control Acl(inout metadata_t meta) {
    @name(".acl_counter") direct_counter(CounterType.packets_and_bytes) acl_counter;

    // Shields a packet from a deny of lower priority.
    @name(".permit") action permit() { }

    @name(".deny") action deny() {
        meta.drop = Drop.DENIED;
    }

    @name(".acl") table acl {
        key = {
            meta.src: ternary @name("src");
            meta.dst: ternary @name("dst");
            meta.protocol: ternary @name("protocol");
            meta.src_port: ternary @name("src_port");
            meta.dst_port: ternary @name("dst_port");
        }
        actions = { permit; deny; }
        const default_action = permit;
        counters = acl_counter;
        size = ACL_SIZE;
    }

    apply {
        acl.apply();
    }
}
