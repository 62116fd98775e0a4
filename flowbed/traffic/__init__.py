"""Generates workloads, and assigns generated and captured packets to the testbed's hosts."""
