description: >-
  This is the SAT-FLOW paper's first topology, whose links never change.
topology: satellite-static
watch: meo2
duration_s: 1500
policy: dct
traffic:
  - {kind: satellite, sources: [h1, h2, h3]}
table:
  size: 400
  sizes: # as in the paper, only MEO2's table is small
    {meo1: 10000, leo1: 10000, leo2: 10000, leo3: 10000,
     leo4: 10000, station: 10000}
control_delay_s: # the controller is on a GEO satellite, which the station reaches through a LEO
  {meo1: 0.086, meo2: 0.086, station: 0.12, leo1: 0.117, leo2: 0.117, leo3: 0.117, leo4: 0.117}
