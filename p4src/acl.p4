// The ACL drops packets that match a deny entry, and never forwards a packet by itself. The table
// may hold only part of the rule set. That is safe, because every other packet still needs a flow
// rule, and the controller checks the whole rule set before it installs one.
control Acl(inout metadata_t meta) {
    @name(".acl_counter") direct_counter(CounterType.packets_and_bytes) acl_counter;

    // A permit entry keeps its packets from matching a deny entry of lower priority.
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
