description: >-
  This satellite scenario is short enough to run live. It has three handovers in 40 s, the SAT-FLOW
  paper's link delays, and a steady stream that shows any interruption.
duration_s: 40
policy: satflow
table: {size: 100}
traffic:
  - {kind: satellite, flows_per_s: 30, ports: 120}
  - {kind: stream, rate_pps: 100, tos: 48}
topology:
  hosts: [h1, ground]
  switches: [meo2, meo1, leo2, leo3, station]
  links:
    - [h1, meo1]
    - [ground, station]
    - [meo1, meo2, 66ms]
    - [meo2, leo2, 50ms]
    - [meo2, leo3, 50ms]
    - [leo2, station, 3ms]
    - [leo3, station, 3ms]
control_delay_s: {meo1: 0.086, meo2: 0.086, leo2: 0.117, leo3: 0.117, station: 0.12}
contacts:
  - {link: [leo2, station], start_s: 0, end_s: 10}
  - {link: [leo3, station], start_s: 8, end_s: 20}
  - {link: [leo2, station], start_s: 18, end_s: 30}
  - {link: [leo3, station], start_s: 28}
