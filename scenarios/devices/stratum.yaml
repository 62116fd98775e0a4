description: A P4Runtime switch that runs Stratum, measured in 2021.
source: >-
  A preliminary benchmark in a comment of 10 March 2021 on https://github.com/stratum/stratum/pull/568.
  Inserting 819 ACL entries took 47.3 ms. The figure does not come with the name of the device.
updates_per_s: 17300
request_s: null
packet_ins_per_s: null
entries_read_per_s: null
assumed: [request_s, packet_ins_per_s, entries_read_per_s]
