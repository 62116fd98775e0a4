description: >-
  This is the flow-cache paper's traffic mix, in which 80% of flows are short (mice). Every ten
  seconds, a burst brings more new mice than the cache has entries.
duration_s: 60
policy: fixed:timeout=2
table: {size: 500}
cache: {entries: 2048, bucket_size: 256}
traffic: [mice-and-elephants]
