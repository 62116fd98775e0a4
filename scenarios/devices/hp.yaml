description: An HP OpenFlow switch, measured by 2013. Its agent is slow at both updates and packet-ins.
source: >-
  Danny Y. Huang's measurements, in data/old/hp_sensitivity_1500_byte.csv of
  https://github.com/crazyideas21/swclone. The update rate is the median of the 75 runs whose target was
  400 or more flow-mods a second. The packet-in rate is the highest of any run, with up to 1,000 packets
  a second offered. It may have been a configured limit.
updates_per_s: 50
request_s: null
packet_ins_per_s: 101
entries_read_per_s: null
assumed: [request_s, entries_read_per_s]
