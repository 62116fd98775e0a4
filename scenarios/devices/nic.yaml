description: A network card that offloads Linux's TC flower rules, measured in 2018.
source: >-
  Marcelo Ricardo Leitner's measurements, in rule-install-rate/sample/fl_change.dat of
  https://github.com/marceloleitner/perf-flower. Installing 40,000 rules took 19.0 s, at a nearly
  constant rate. The sample does not name the card.
updates_per_s: 2100
request_s: null
packet_ins_per_s: null
entries_read_per_s: null
assumed: [request_s, packet_ins_per_s, entries_read_per_s]
