# Each entry describes one tool's export, with the options that docs/inputs.md gives for `read`.
# The first dialect that fits a table is used. dialects.py describes the keys that recognise one.
# Column headers are compared without case or punctuation. Where a field lists several columns,
# the first that has a value in a row is used.

Suricata:
  has: [event_type + flow_id + src_ip + dest_ip, event_type + stats.uptime, flow.pkts_toserver]
  rows: records
  only: {event_type: flow} # An alert also has a flow, with the counts so far.
  bytes: frame
  columns:
    {time: flow.start, end: flow.end, state: flow.state, packets: flow.pkts_toserver,
     packets_back: flow.pkts_toclient, bytes: flow.bytes_toserver, bytes_back: flow.bytes_toclient}
  harmless: bypassed

Packetbeat:
  has: [flow.final + event.start, final + start_time + last_time,
        type + status + agent.type + event.dataset + event.start]
  prefix: '_source\.'
  shares_headers: false
  rows: totals
  only: {type: flow} # The other events are transactions, such as DNS queries.
  bytes: frame
  columns: # The later headers of each field are those of versions before 7.
    {time: &packetbeat [event.start, start_time], rule: *packetbeat, end: [event.end, last_time],
     src: [source.ip, source.ipv6], dst: [destination.ip, dest.ip, dest.ipv6],
     src_port: source.port, dst_port: [destination.port, dest.port],
     protocol: [network.transport, transport],
     packets: [source.packets, source.stats.net_packets_total],
     bytes: [source.bytes, source.stats.net_bytes_total],
     packets_back: [destination.packets, dest.stats.net_packets_total],
     bytes_back: [destination.bytes, dest.stats.net_bytes_total],
     observer: [agent.id, beat.hostname]}
  harmless: ^(event|network|client|server|process|(source|destination)\.process)\.|^type$

conntrack: # conntrack.py makes these columns from the output of `conntrack -E`.
  has: [conntrack-event + reply-packets]
  shares_headers: false
  rows: records
  columns: {packets_back: reply-packets, bytes_back: reply-bytes}
  harmless: event

ulogd:
  has: [orig.ip.protocol, orig.raw.pktcount]
  shares_headers: false
  rows: records # A NEW event has no counts, and so adds no packets.
  columns:
    {time: [flow.start.sec, flow.end.sec, timestamp], end: flow.end.sec,
     src: [src_ip, orig.ip.saddr.str], dst: [dest_ip, orig.ip.daddr.str],
     protocol: orig.ip.protocol, src_port: orig.l4.sport, dst_port: orig.l4.dport,
     packets: orig.raw.pktcount, packets_back: reply.raw.pktcount, bytes: orig.raw.pktlen,
     bytes_back: reply.raw.pktlen, observer: dvc}
  harmless: ^(reply.(l4|ip)|ct|oob)[._]

OpenFlow statistics:
  has: [packet_count + datapath_id, packet_count + datapath, packet_count + dpid, n_packets + cookie,
        packet_count + cookie, packet_count + idle_timeout, n_packets + idle_age,
        packet_count + duration_nsec, packet_count + flow_duration_nsec]
  prefix: 'match\.'
  rows: totals
  bytes: frame
  columns:
    {src: [ip_src, ipv4_src, nw_src, ipv6_src], dst: [ip_dst, ipv4_dst, nw_dst, ipv6_dst],
     protocol: [ip_proto, nw_proto], src_port: [tp_src, tcp_src, udp_src],
     dst_port: [tp_dst, tcp_dst, udp_dst], packets: [packet_count, n_packets],
     bytes: [byte_count, n_bytes], rule: in_port, state: []}
  harmless: out.?port

goflow2 sFlow: &goflow2
  has: [sampler_address + sequence_num]
  where: {type: SFLOW_5}
  bytes: frame
  columns:
    {time: [time_flow_start_ns, TimeFlowStart], end: [time_flow_end_ns, TimeFlowEnd],
     observer: sampler_address}
  harmless: ^type$

goflow2: {<<: *goflow2, where: {}, bytes: ip}

ipfixprobe:
  has: [TIME_FIRST + PACKETS]
  prefix: '(ipaddr|macaddr|time|u?int\d+|float|double|string|bytes|char)\*? '
  columns: {time: TIME_FIRST, end: TIME_LAST, packets_back: PACKETS_REV, bytes_back: BYTES_REV}
  harmless: ppi_|phist|bi_brst|^(in|out)put_

flow-tools:
  has: [dpkts + doctets]
  time_unit: ms # The times are the router's uptime.
  columns:
    {time: first, end: last, uptime: sysuptime, now: unix_secs, protocol: prot, packets: dpkts,
     bytes: doctets, observer: exaddr}

pmacct:
  has: [timestamp_start + packets, timestamp_min + packets, stamp_inserted + packets]
  columns:
    {time: [timestamp_start, timestamp_min, stamp_inserted], end: [timestamp_end, timestamp_max],
     src: [src_ip, ip_src], dst: [dst_ip, ip_dst], observer: [peer_ip_src, peer_src_ip]}
  harmless: event_type

Google Cloud:
  has: [connection.src_ip + packets_sent]
  prefix: 'json_?Payload[._]'
  shares_headers: false
  bytes: payload
  columns:
    {time: start_time, end: end_time, src: connection.src_ip, dst: connection.dest_ip,
     protocol: connection.protocol, src_port: connection.src_port, dst_port: connection.dest_port,
     packets: packets_sent, bytes: bytes_sent, observer: reporter}

Azure NSG: &azure
  under: flowTuples
  first_row: '\d{10},([^,]*,){4}[TUI],[IO],[AD]\b'
  rows: periods
  bytes: frame
  columns:
    {time: 1, src: 2, dst: 3, src_port: 4, dst_port: 5, protocol: 6, state: 9,
     packets: 10, bytes: 11, packets_back: 12, bytes_back: 13, observer: macAddress}

Azure VNet:
  <<: *azure
  first_row: '\d{10,13},([^,]*,){4}\d+,[IO],[BCED],'
  columns:
    {time: 1, src: 2, dst: 3, src_port: 4, dst_port: 5, protocol: 6, state: 8,
     packets: 10, bytes: 11, packets_back: 12, bytes_back: 13, observer: macAddress}

AWS:
  has: [srcaddr + log-status, srcaddr + interface-id]
  columns:
    {src: [srcaddr, pkt-srcaddr], dst: [dstaddr, pkt-dstaddr], status: log-status,
     observer: [interface-id, tgw-attachment-id]}
  harmless: ^type$|^pkt

AWS without headings: # CloudWatch exports this form.
  first_row: '2,[^,]+,eni-\w+(,[^,]*){11},?$'
  columns:
    {src: 4, dst: 5, src_port: 6, dst_port: 7, protocol: 8, packets: 9, bytes: 10, time: 11,
     end: 12, status: 14, observer: 3}

UNSW-NB15:
  first_row: '([\d.]+,[^,]*,){2}[^,]+,[A-Za-z]+(,[^,]*){43},?$'
  columns:
    {src: 1, src_port: 2, dst: 3, dst_port: 4, protocol: 5, state: 6, duration: 7, bytes: 8,
     bytes_back: 9, packets: 17, packets_back: 18, time: 29}

Python cicflowmeter: &python
  # The Java tool has the same headers, but with spaces, and adds a flow ID and a label.
  spelled: '^(?!.*flow.?id)(.*tot_fwd_pkts|(?!.*label).*tot.?fwd.?pkts)'
  bytes: frame
  duration_unit: us # Later versions use seconds, which the packet rate reveals.
  dates: day-first
  lenient_times: true
  columns:
    duration: Flow Duration
    rate: [Flow Packets/s, Flow Pkts/s]
    packets: [Total Fwd Packet, Total Fwd Packets, Tot Fwd Pkts]
    packets_back: [Total Bwd Packet, Total Bwd Packets, Total Backward Packets, Tot Bwd Pkts]
    bytes: [Total Length of Fwd Packet, Total Length of Fwd Packets, TotLen Fwd Pkts]
    bytes_back: [Total Length of Bwd Packet, Total Length of Bwd Packets, TotLen Bwd Pkts]
    fins: [FIN Flag Count, FIN Flag Cnt]
    resets: [RST Flag Count, RST Flag Cnt]
  harmless: fwd|bwd|ward

CICFlowMeter:
  <<: *python
  spelled: null
  has: [Total Fwd Packet, Total Fwd Packets, Tot Fwd Pkts]
  bytes: payload
  hours: 12

Zeek:
  has: [id.orig_h]
  columns:
    {src: id.orig_h, dst: id.resp_h, src_port: id.orig_p, dst_port: id.resp_p, state: conn_state,
     packets: orig_pkts, packets_back: resp_pkts, bytes: orig_ip_bytes, bytes_back: resp_ip_bytes}
  harmless: (orig|resp|missed)_bytes

NFStream:
  has: [bidirectional_first_seen_ms, src2dst_packets, src2dst_bytes]
  bytes: frame
  columns:
    {time: bidirectional_first_seen, end: bidirectional_last_seen, duration: bidirectional_duration,
     packets: src2dst_packets, packets_back: dst2src_packets, packets_both: bidirectional_packets,
     bytes: src2dst_bytes, bytes_back: dst2src_bytes, bytes_both: bidirectional_bytes,
     fins: bidirectional_fin_packets, resets: bidirectional_rst_packets}
  harmless: _(syn|cwr|ece|urg|ack|psh|rst|fin)_

Argus:
  has: [TotPkts, SrcPkts, spkts, TotBytes, SrcBytes, sbytes]
  bytes: frame
  ethertypes: true
  names: true
  columns:
    {packets: [SrcPkts, spkts], packets_back: [DstPkts, dpkts], packets_both: TotPkts,
     bytes: [SrcBytes, sbytes], bytes_back: [DstBytes, dbytes], bytes_both: TotBytes}
  harmless: intpkt|inpkt|^(is|ct)_|appbytes

nfdump:
  has: [sa + da + ipkt, Src IP Addr:Port, Date first seen, Date flow start, src4_addr, src6_addr]
  names: true # nfdump shortens a long IPv6 address unless it is given -6.
  columns:
    time: [Date first seen, Date flow start, ts, first, t_first]
    end: [Date last seen, Date flow end, te, last, t_last]
    src: [Src IP Addr:Port, Src IP Addr, sa, src4_addr, src6_addr]
    dst: [Dst IP Addr:Port, Dst IP Addr, da, dst4_addr, dst6_addr]
    src_port: [Src IP Addr:Port, Src Pt, sp]
    dst_port: [Dst IP Addr:Port, Dst Pt, dp]
    packets: [ipkt, In Pkt, in_packets]
    packets_back: [opkt, Out Pkt, out_packets]
    bytes: [ibyt, In Byte, in_bytes]
    bytes_back: [obyt, Out Byte, out_bytes]
    tos: [stos, src_tos]
    flags: flg
    observer: [ra, Router IP, ip4_router]
    sampling_rate: sampling_interval
  harmless: ^type$|sampled|export

IPFIX biflows: &biflows # Each report of a long flow may repeat the flow's start, as Antrea's do.
  has: [packetDeltaCount + packetTotalCount, packetDeltaCount + reversePacketDeltaCount]
  prefix: '(flows|netflow|ipfix)\.|iana:'
  shares_headers: false
  rows: periods
  columns:
    <<: &ipfix
      time: &start [flowStartNanoseconds, flowStartMicroseconds, flowStartMilliseconds,
                    flowStartSeconds]
      rule: *start
      observer: [exporterIPv4Address, exporterIPv6Address]
    packets: packetDeltaCount
    packets_back: reversePacketDeltaCount
    bytes: octetDeltaCount
    bytes_back: reverseOctetDeltaCount
  harmless: total|from(source|destination)node|service|throughput

IPFIX totals:
  <<: *biflows
  has: [packetTotalCount + flowStartNanoseconds, packetTotalCount + flowStartMicroseconds,
        packetTotalCount + flowStartMilliseconds, packetTotalCount + flowStartSeconds]
  rows: totals
  columns:
    {<<: *ipfix, packets: packetTotalCount, packets_back: reversePacketTotalCount,
     bytes: octetTotalCount, bytes_back: reverseOctetTotalCount}
  harmless: from(source|destination)node|service|throughput

nProbe and IPFIX:
  has: [IPV4_SRC_ADDR, IPV6_SRC_ADDR, sourceIPv4Address, sourceIPv6Address]
  columns:
    src: [IPV4_SRC_ADDR, IPV6_SRC_ADDR, sourceIPv4Address, sourceIPv6Address]
    dst: [IPV4_DST_ADDR, IPV6_DST_ADDR, destinationIPv4Address, destinationIPv6Address]
    src_port: [L4_SRC_PORT, sourceTransportPort]
    dst_port: [L4_DST_PORT, destinationTransportPort]
    packets: [IN_PKTS, packetDeltaCount, packetTotalCount, initiatorPackets]
    packets_back: [OUT_PKTS, reversePacketDeltaCount, reversePacketTotalCount, responderPackets]
    bytes: [IN_BYTES, octetDeltaCount, octetTotalCount]
    bytes_back: [OUT_BYTES, reverseOctetDeltaCount, reverseOctetTotalCount]
  harmless: retransmitted|num_pkts|(long|short)est

Firewall sessions: # These are the headers of Palo Alto's and Fortinet's logs.
  has: [Packets Sent + Packets Received, pkts_sent + pkts_received, sentpkt + rcvdpkt]
  shares_headers: false
  columns:
    {packets: [Packets Sent, pkts_sent, sentpkt], bytes: [Bytes Sent, sentbyte],
     packets_back: [Packets Received, pkts_received, rcvdpkt], bytes_back: [Bytes Received, rcvdbyte]}

tshark:
  has: [frame.time_epoch, frame.time_relative, frame.time, frame.time_utc, _ws.col.Source]
  prefix: '(_source\.)?layers\.((\w+)\.(\3_)?(?=\3[._]))?' # -T json and -T ek add this.
  rows: packets
  names: true
  columns:
    time: [frame.time_epoch, frame.time_relative, frame.time, frame.time_utc, _ws.col.Time]
    src: [ip.src, ipv6.src, ip.src_host, _ws.col.Source, _ws.col.def_src]
    dst: [ip.dst, ipv6.dst, ip.dst_host, _ws.col.Destination, _ws.col.def_dst]
    protocol: [ip.proto, ipv6.nxt, _ws.col.Protocol]
    src_port: [tcp.srcport, udp.srcport]
    dst_port: [tcp.dstport, udp.dstport]
    length: [frame.len, _ws.col.Length]
    tos: [ip.dsfield, ip.tos, ipv6.tclass]
    info: _ws.col.Info
    layers: frame.protocols
    src6: ipv6.src
    dst6: ipv6.dst
    protocol6: ipv6.nxt
    udp_src_port: udp.srcport
    udp_dst_port: udp.dstport
    after_0: [ipv6.hopopts.nxt, ipv6.hopopts.ipv6.hopopts.nxt]
    after_43: [ipv6.routing.nxt, ipv6.routing.ipv6.routing.nxt]
    after_44: [ipv6.fraghdr.nxt, ipv6.fraghdr.ipv6.fraghdr.nxt]
    after_51: ah.next_header
    after_60: [ipv6.dstopts.nxt, ipv6.dstopts.ipv6.dstopts.nxt]
  harmless: '[._]' # This matches the fields of every protocol.

Wireshark:
  has: [Source + Destination + Info, No. + Source + Destination + Protocol]
  names: true

# These common headers supply the fields that a table's dialect does not declare.
plain:
  columns:
    time: [flow start, start, start time, stime, first seen, first switched, first, time first,
           time start, start ts, time, times, timestamp, ts, time sec, time seconds, seconds, epoch,
           epoch time, unix time, datetime, utc time, absolute time, relative time]
    src: [src, source, src ip, source ip, ip src, src addr, src address, source address, saddr, sip,
          src ip address, source ip address, src ipv4, src ip4, src ipv6, src ip6]
    dst: [dst, destination, dst ip, dest ip, destination ip, ip dst, dst addr, dst address, daddr,
          destination address, dest, dip, dst ip address, destination ip address, dst ipv4, dst ip4,
          dst ipv6, dst ip6]
    protocol: [ip proto, proto, protocol, ip protocol, pr, pro, protocol identifier, l4 proto,
               l4 protocol]
    src_port: [src port, sport, source port, spt, port src]
    dst_port: [dst port, dport, dest port, destination port, dpt, dsport, port dst]
    length: [length, len, bytes, size, packet length, packet size, pkt len, ip len]
    tos: [tos, ds field]
    flags: tcp flags
    info: info
    duration: [duration, dur, td, flow duration]
    end: [end, end time, etime, ltime, last time, last seen, flow end, last switched, last,
          time last, time end, end ts]
    packets: [packets, pkts, pkt, packet count, num packets, npackets]
    packets_back: rpkt
    packets_both: total packets
    bytes: [src ip bytes, bytes, byt, octets, oct]
    bytes_back: [dst ip bytes, roct]
    bytes_both: total bytes
    direction: dir
    state: [state, flags]
    observer: [datapath id, datapath, dpid, switch, switch id, exporter]
    sampling_rate: [sampling rate, sample rate, sampling]
