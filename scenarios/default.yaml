description: >-
  Data-centre traffic crosses three switches. Its rate rises and falls, which takes a 300-entry
  table through the adaptive policy's three load modes.
topology: linear,3
watch: s2
duration_s: 20
policy: adaptive
table: {size: 300}
traffic:
  - kind: datacenter
    flows_per_s: 200
    profile: [0.1, 0.3, 1, 0.6, 0.1]
