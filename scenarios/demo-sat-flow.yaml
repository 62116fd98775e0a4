description: >-
  Transfers in three traffic classes cross a satellite with a 100-entry table. At 6 s the ground
  station is handed over from leo1 to leo2, which makes every rule of the old path useless.
duration_s: 10
policy: satflow
watch: meo
table: {size: 100}
traffic:
  - {kind: satellite, flows_per_s: 80, ports: 120, rate_bits_per_s: 1000000}
topology:
  hosts: [h1, ground]
  switches: [meo, leo1, leo2, station]
  links:
    - [h1, meo]
    - [ground, station]
    - [meo, leo1, 50ms]
    - [meo, leo2, 50ms]
    - [leo1, station, 3ms]
    - [leo2, station, 3ms]
contacts:
  - {link: [leo1, station], start_s: 0, end_s: 6}
  - {link: [leo2, station], start_s: 5}
