"""Captures, packet lists and flow records, read into columns of packets."""
