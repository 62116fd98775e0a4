"""The shipped policies. Like a user's policy, each imports only `controlplane`'s public names."""

BUILT_IN = {
    "fixed": "fixed:Fixed",
    "adaptive": "adaptive:Adaptive",
    "exponential": "satflow:Exponential",
    "dct": "satflow:Dct",
    "satflow": "satflow:SatFlow",
    "lru": "caching:Lru",
    "fifo": "caching:Fifo",
    "sieve": "sieve:Sieve",
    "s3fifo": "s3fifo:S3Fifo",
    "arc": "arc:Arc",
    "2q": "twoq:TwoQ",
    "lfu": "lfu:Lfu",
    "ovs": "ovs:Ovs",
    "threshold": "threshold:Threshold",
    "predictive": "predictive:Predictive",
}
"""Each policy's `module:Class`, by its name on the command line. Modules are imported on use."""
