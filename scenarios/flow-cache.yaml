description: The flow cache paper's mix of 80% mice, with bursts of mice that outnumber the cache.
duration_s: 60
policy: fixed:timeout=2
table: {size: 500}
cache: {entries: 2048, bucket_size: 256}
traffic: [mice-and-elephants]
