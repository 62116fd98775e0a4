# The flow cache paper's mix, and every ten seconds a burst of 3,000 one-packet mice.
- kind: datacenter
  flows_per_s: 5
  elephant_share: 0.2
  returning_share: 0.8
  return_gap_s: 8
- {kind: flood, rate_pps: 1500, on_s: 2, off_s: 8, start_s: 6}
