// BMv2 gives no register access over P4Runtime, so these are set and read through the CPU port.

// Entries installed in each table, as the controller last reported.
const bit<32> FLOWS_INDEX = 0;
const bit<32> ACL_INDEX = 1;
register<bit<32>>(2) installed;

// Entries hit in the current period. A probe ends the period.
register<bit<32>>(1) active;
register<time_us_t>(1) period_start;

// `before` is the time of the entry's previous hit.
control CountActive(in time_us_t before) {
    apply {
        time_us_t start;
        period_start.read(start, 0);
        if (before <= start) {
            bit<32> count;
            active.read(count, 0);
            active.write(0, count + 1);
        }
    }
}

control EndPeriod(in time_us_t now) {
    apply {
        period_start.write(0, now);
        active.write(0, 0);
    }
}
