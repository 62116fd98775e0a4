// Executes the command of a packet-out.
control FromController(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.packet_out.command == Command.SEND) {
            std.egress_spec = (bit<9>)hdr.packet_out.port;
        } else if (hdr.packet_out.command == Command.PROBE) {
            meta.report = Report.PROBE;
            Timers.apply(); // The compiler would remove a table that is never applied.
        } else if (hdr.packet_out.command == Command.MISS) {
            // `flowbed calibrate` measures the packet-in rate this way, without using a data port.
            meta.report = Report.MISS;
        } else if (hdr.hits.isValid()) {
            meta.report = Report.HITS;
            ReadHits.apply(hdr.hits);
        } else {
            // The command is SET_OCCUPANCY.
            @atomic {
                installed.write(FLOWS_INDEX, hdr.packet_out.flow_entries);
                installed.write(ACL_INDEX, hdr.packet_out.acl_entries);
            }
            mark_to_drop(std);
        }
        hdr.packet_out.setInvalid();
    }
}

// Sends the packet to the controller as a packet-in, unless a meter drops it.
control ToController(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Each ingress port has a meter, which has no limit until the controller throttles that port.
    @name(".miss_meter") meter(PORTS, MeterType.packets) miss_meter;
    // This meter models the packet-in limit of a hardware switch. Without a device it has no limit.
    @name(".packet_in_meter") meter(1, MeterType.packets) packet_in_meter;

    apply {
        bit<2> colour = V1MODEL_METER_COLOR_GREEN;
        if (meta.report == Report.MISS || meta.report == Report.NEIGHBOUR) {
            miss_meter.execute_meter((bit<32>)std.ingress_port, colour);
        }
        if (colour == V1MODEL_METER_COLOR_RED) {
            meta.drop = Drop.THROTTLED;
        } else if (meta.report == Report.MISS) {
            packet_in_meter.execute_meter(0, colour);
            if (colour == V1MODEL_METER_COLOR_RED) {
                meta.drop = Drop.PACKET_IN_LIMIT;
            }
        }
        if (meta.drop == Drop.NONE) {
            std.egress_spec = CPU_PORT;
            hdr.packet_in.setValid();
            hdr.packet_in.report = meta.report;
            hdr.packet_in.port = (bit<16>)std.ingress_port;
            hdr.packet_in.flow = flow_of(meta);
            hdr.packet_in.tos = meta.tos;
            hdr.packet_in.tcp_flags = meta.tcp_flags;
            hdr.packet_in.time_us = std.ingress_global_timestamp;
            @atomic {
                installed.read(hdr.packet_in.flow_entries, FLOWS_INDEX);
                installed.read(hdr.packet_in.acl_entries, ACL_INDEX);
                active.read(hdr.packet_in.active_entries, 0);
                if (meta.report == Report.PROBE) {
                    StartPeriod.apply(std.ingress_global_timestamp);
                    unrouted.read(hdr.packet_in.flow, 0);
                    unrouted.write(0, 0);
                }
            }
        }
    }
}
