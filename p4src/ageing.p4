// Idle timeouts.
//
// BMv2 aborts if a packet hits a table entry while the ageing scan is walking that table, so the
// flow tables do not use `support_timeout`. Instead, the controller gives each rule a slot number.
// A hit writes its time to `last_hit[slot]`, and the rule's idle timeout is set on the slot's entry
// in `timers`, which no packet ever hits. When that entry's idle-timeout notification arrives, the
// controller reads `last_hit[slot]`. It then deletes the rule, or sets the timer to the time left.

register<time_us_t>(FLOWS_SIZE) last_hit;

// Records the time of a hit, and counts the rule as active on its first hit in this period.
control RecordHit(in bit<32> slot, in time_us_t now_us) {
    apply {
        time_us_t previous_hit_us;
        @atomic {
            last_hit.read(previous_hit_us, slot);
            last_hit.write(slot, now_us);
        }
        CountActive.apply(previous_hit_us);
    }
}

// Replaces each of the header's 32 slot numbers with the time of that slot's last hit.
control ReadHits(inout hits_t hits) {
    time_us_t time;

    // Takes a slot number from the low end of the header, and shifts its time in at the high end.
    // After 32 calls, each time is in the position that its slot number had.
    action read_one() {
        last_hit.read(time, hits.elements[31:0]);
        hits.elements = time ++ hits.elements[HITS_BITS - 1:48];
    }

    action read_eight() {
        read_one(); read_one(); read_one(); read_one();
        read_one(); read_one(); read_one(); read_one();
    }

    apply {
        read_eight(); read_eight(); read_eight(); read_eight();
    }
}

// The entries of `timers` exist only to produce idle-timeout notifications.
control Timers() {
    // Slot numbers are below 2^20, so this key never matches an entry.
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
