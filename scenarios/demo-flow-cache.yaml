description: >-
  The controller is 100 ms away, and rules expire after 1 s. Host h1 pings h2 every 4 s, and 100
  other flows each send a packet every 2.5 s, so most packets miss the flow table.
topology: single
duration_s: 10
policy: fixed:timeout=1
table: {size: 200}
control_delay_s: 0.1
cache: {entries: 256, bucket_size: 64}
traffic:
  - {kind: ping, start_s: 0.5, interval_s: 4}
  - {kind: overflow, flows: 100, flows_per_s: 40, interval_s: 2.5} # periodic flows
