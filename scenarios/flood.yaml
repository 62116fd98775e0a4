description: >-
  The MLFQ paper's experiment. h1 floods a controller that serves 1,000 requests a second, while h2,
  on the same switch, pings h3, and h4 pings h5. Rules time out between pings, so each is a request.
topology: fattree,4
duration_s: 24
policy: fixed:timeout=1
table: {size: 1000}
queue: {discipline: mlfq, service_rate_per_s: 1000, room: 1000}
traffic:
  - {kind: flood, src: h1, dst: h16, rate_pps: 2000}
  - {kind: ping, src: h2, dst: h3, start_s: 3.3}
  - {kind: ping, src: h4, dst: h5, start_s: 3.6}
