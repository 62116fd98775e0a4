description: >-
  New flows arrive at a rate that rises to 300 a second and falls again. The controller writes a
  batch when 20 updates are waiting, or 50 ms after the previous batch.
topology: single
duration_s: 10
policy: fixed:timeout=1
table: {size: 700}
batch: {mode: threshold, count: 20, time_s: 0.05}
traffic:
  - {kind: datacenter, flows_per_s: 300, profile: [0.1, 0.3, 1, 0.3, 0.1], returning_share: 0, elephant_share: 0}
