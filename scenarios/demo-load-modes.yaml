description: >-
  Ninety flows each send a packet every 2 s, which is longer than a new rule's timeout. A wave of
  one-packet flows takes a 200-entry table through the adaptive policy's three load modes and back.
topology: single
duration_s: 10
policy: adaptive
table: {size: 200}
traffic:
  - {kind: overflow, flows: 90, flows_per_s: 90, interval_s: 2} # periodic flows, too few to fill the table
  - {kind: flood, rate_pps: 40, start_s: 3, stop_s: 5.5} # the wave begins
  - {kind: flood, rate_pps: 130, start_s: 5.5, stop_s: 7.5} # and peaks
