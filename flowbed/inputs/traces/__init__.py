"""Reads captures, packet lists and flow records into a `Trace`, which holds packets as arrays.

`reader.read_trace` is the entry point. It detects a file's format and passes the file to `pcap` or
`tables`, which add packets to a `TraceBuilder` one chunk at a time.
"""
