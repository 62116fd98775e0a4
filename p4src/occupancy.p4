// BMv2 gives no register access over P4Runtime, so these are set and read through the CPU port.

// Entries installed in each table, as the controller last reported.
const bit<32> FLOWS_INDEX = 0;
const bit<32> ACL_INDEX = 1;
register<bit<32>>(2) installed;

// Entries hit in the current period. A probe ends the period.
register<bit<32>>(1) active;
register<bit<32>>(1) period;
// One cell per entry of `flows`: one more than the period of its last hit, so 0 means never.
register<bit<32>>(FLOWS_SIZE) hit_period;

control CountActive(in bit<32> slot) {
    apply {
        bit<32> now;
        bit<32> last;
        period.read(now, 0);
        hit_period.read(last, slot);
        if (last != now + 1) {
            bit<32> count;
            hit_period.write(slot, now + 1);
            active.read(count, 0);
            active.write(0, count + 1);
        }
    }
}

control EndPeriod() {
    apply {
        bit<32> now;
        period.read(now, 0);
        period.write(0, now + 1);
        active.write(0, 0);
    }
}
