// BMv2 aborts if a packet hits an entry of a table while its ageing sweep walks that table. So
// no rule is swept. A hit leaves its time in the rule's slot, and the rule's idle timeout is
// on an entry of `timers`, which no packet ever hits. When a timer's notice comes, the controller
// reads the slot, and either the rule expires or its timer is set to the time that is left.

register<time_us_t>(FLOWS_SIZE) last_hit;

control NoteHit(in bit<32> slot, in time_us_t now) {
    apply {
        time_us_t before;
        last_hit.read(before, slot);
        last_hit.write(slot, now);
        CountActive.apply(before);
    }
}

// Replaces each slot number in the header by the time of that slot's last hit.
control ReadHits(inout hits_t hits) {
    time_us_t time;

    action one() {
        last_hit.read(time, hits.cells[31:0]);
        hits.cells = time ++ hits.cells[HITS_BITS - 1:48];
    }

    action eight() {
        one(); one(); one(); one(); one(); one(); one(); one();
    }

    apply {
        eight(); eight(); eight(); eight();
    }
}

control Timers() {
    // Slots are below 2^20, so this key finds nothing.
    bit<32> no_slot = 0xffffffff;

    @name(".timers") table timers {
        key = { no_slot: exact @name("slot"); }
        actions = { NoAction; }
        const default_action = NoAction;
        support_timeout = true;
        size = FLOWS_SIZE;
    }

    apply {
        timers.apply();
    }
}
