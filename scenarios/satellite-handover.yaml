description: >-
  This is the SAT-FLOW paper's second topology. The ground station is handed over from one LEO
  satellite to the next five times in 25 minutes.
topology: satellite-relay
watch: meo2
duration_s: 1500
policy: satflow
traffic: [satellite]
table:
  size: 400
  sizes: # as in the paper, only MEO2's table is small
    {meo1: 10000, leo2: 10000, leo3: 10000, leo4: 10000,
     leo5: 10000, leo7: 10000, leo9: 10000, station: 10000}
control_delay_s: # the controller is on a GEO satellite, which the station reaches through a LEO
  {meo1: 0.086, meo2: 0.086, station: 0.12,
   leo2: 0.117, leo3: 0.117, leo4: 0.117, leo5: 0.117, leo7: 0.117, leo9: 0.117}
contacts:
  - {link: [leo2, station], start_s: 0, end_s: 266}
  - {link: [leo3, station], start_s: 256, end_s: 680}
  - {link: [leo4, station], start_s: 670, end_s: 732}
  - {link: [leo5, station], start_s: 722, end_s: 983}
  - {link: [leo7, station], start_s: 973, end_s: 1409}
  - {link: [leo9, station], start_s: 1399}
