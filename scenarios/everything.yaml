description: >-
  This scenario uses every feature at once: satellite handovers, traffic classes, an ACL that
  changes, the flow cache, batched updates, and fair queueing (MLFQ) under a flood.
duration_s: 20
policy: satflow:evict=soonest
table: {size: 200, acl_size: 4}
ahead: {enabled: true}
cache: {entries: 2048, bucket_size: 256}
batch: {mode: threshold, count: 50, time_s: 0.002}
queue: {discipline: mlfq, service_rate_per_s: 400, room: 500}
protect: {throttle: true, fair_share: true}
acl:
  rules:
    - {action: permit, protocol: udp, dst_port: 10005}
    - {action: deny, protocol: udp, dst_port: 10000-10009}
    - {action: deny, protocol: udp, dst_port: 10100-10119, at_s: 8}
traffic:
  - {kind: satellite, flows_per_s: 30, ports: 120}
  - {kind: stream, src: h2, rate_pps: 100, tos: 48}
  - {kind: ping, src: h2, start_s: 0.5}
  - {kind: flood, src: h3, rate_pps: 2000, start_s: 6, stop_s: 14}
topology:
  hosts: [h1, h2, h3, ground]
  switches: [meo2, meo1, leo2, leo3, station]
  links:
    - [h1, meo1]
    - [h2, meo1]
    - [h3, meo1]
    - [ground, station]
    - [meo1, meo2, 66ms]
    - [meo2, leo2, 50ms]
    - [meo2, leo3, 50ms]
    - [leo2, station, 3ms]
    - [leo3, station, 3ms]
control_delay_s: {meo1: 0.086, meo2: 0.086, leo2: 0.117, leo3: 0.117, station: 0.12}
contacts:
  - {link: [leo2, station], start_s: 0, end_s: 5}
  - {link: [leo3, station], start_s: 3, end_s: 10}
  - {link: [leo2, station], start_s: 8, end_s: 15}
  - {link: [leo3, station], start_s: 13}
