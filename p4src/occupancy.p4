// Table occupancy. BMv2 gives no access to registers over P4Runtime, so the controller writes these
// registers with packet-outs and reads them from packet-ins.

// `installed` holds the number of entries in each table, as the controller last reported it.
const bit<32> FLOWS_INDEX = 0;
const bit<32> ACL_INDEX = 1;
register<bit<32>>(2) installed;

// `active` holds the number of rules that were hit in the current period. Each probe from the
// controller starts a new period.
register<bit<32>>(1) active;
register<time_us_t>(1) period_start;

// Counts a rule that has just been hit, unless it was already hit in this period.
control CountActive(in time_us_t previous_hit_us) {
    apply {
        @atomic {
            time_us_t start_us;
            period_start.read(start_us, 0);
            if (previous_hit_us <= start_us) {
                bit<32> count;
                active.read(count, 0);
                active.write(0, count + 1);
            }
        }
    }
}

// The caller must read `active` in the same @atomic block, or a hit could go uncounted.
control StartPeriod(in time_us_t now_us) {
    apply {
        period_start.write(0, now_us);
        active.write(0, 0);
    }
}
