description: >-
  This is the MLFQ paper's experiment. Host h1 floods a controller that serves 1,000 packet-ins a
  second. Meanwhile h2, which shares h1's switch, pings h3, and h4 pings h5. Rules time out between
  pings, so every ping needs the controller.
topology: fattree,4
duration_s: 24
policy: fixed:timeout=1
table: {size: 1000}
queue: {discipline: mlfq, service_rate_per_s: 1000, room: 1000}
traffic:
  - {kind: flood, src: h1, dst: h16, rate_pps: 2000}
  - {kind: ping, src: h2, dst: h3, start_s: 3.3}
  - {kind: ping, src: h4, dst: h5, start_s: 3.6}
