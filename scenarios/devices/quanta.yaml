description: A Quanta OpenFlow switch, measured in 2013. Its hardware table holds 1,920 entries.
source: >-
  Danny Y. Huang's measurements, in data/flow-mod-rate/quanta/hw-table.csv of
  https://github.com/crazyideas21/swclone. The table grew from 53 to 1,853 entries in 23.1 s. The rate
  fell from about 98 to about 60 a second as the table filled, and this profile has the mean.
updates_per_s: 78
request_s: null
packet_ins_per_s: null
entries_read_per_s: null
assumed: [request_s, packet_ins_per_s, entries_read_per_s]
