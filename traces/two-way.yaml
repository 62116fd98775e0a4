# As datacenter, but most flows are answered. two-way.pcap.gz is 30 s of it.
kind: datacenter
flows_per_s: 60
answered_share: 0.8
