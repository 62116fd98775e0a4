description: >-
  In this slow table-overflow attack, h1 starts at 10 s to fill the table with rules, and keeps them
  alive with under 400 packets a second. The ordinary traffic of h2 and h3 (source 1) then finds few
  free entries.
topology: single,4
duration_s: 60
policy: fixed:timeout=10
table: {size: 600}
traffic:
  - {kind: overflow, src: h1, dst: h4, start_s: 10, flows: 580, interval_s: 1.5}
  - {kind: datacenter, hosts: [h2, h3], flows_per_s: 20, returning_share: 0.7, elephant_share: 0}
