description: >-
  From 10 s on, h1 slowly fills the table with rules that it keeps alive, at under 400 packets a
  second. Source 1 is the ordinary traffic of h2 and h3, whose rules then find no room.
topology: single,4
duration_s: 60
policy: fixed:timeout=10
table: {size: 600}
traffic:
  - {kind: overflow, src: h1, dst: h4, start_s: 10, flows: 580, interval_s: 1.5}
  - {kind: datacenter, hosts: [h2, h3], flows_per_s: 20, returning_share: 0.7, elephant_share: 0}
