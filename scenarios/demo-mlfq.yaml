description: >-
  From 1 s to 7 s, h1 sends 400 new flows a second to a controller that serves 200. Meanwhile h2,
  which shares h1's switch, pings h3. Rules expire between pings, so every ping needs the controller.
duration_s: 10
policy: fixed:timeout=0.2
table: {size: 300}
queue: {discipline: mlfq, service_rate_per_s: 200, room: 200}
traffic:
  - {kind: ping, src: h2, dst: h3, start_s: 0.5, interval_s: 1.5}
  - {kind: flood, src: h1, dst: h3, rate_pps: 400, start_s: 1, stop_s: 7}
topology:
  hosts: [h1, h2, h3]
  switches: [s1, s2]
  links:
    - [h1, s1]
    - [h2, s1]
    - [h3, s2]
    - [s1, s2]
