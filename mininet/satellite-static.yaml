# Topology 1 of the SAT-FLOW paper. Each traffic class enters at a different LEO satellite.
hosts: [h1, h2, h3, ground]
switches: [meo2, meo1, leo1, leo2, leo3, leo4, station]
links:
  - [h1, leo1]
  - [h2, leo2]
  - [h3, leo3]
  - [leo1, meo1, 50ms]
  - [leo2, meo1, 50ms]
  - [leo3, meo1, 50ms]
  - [meo1, meo2, 66ms]
  - [meo2, leo4, 50ms]
  - [leo4, station, 3ms]
  - [ground, station]
