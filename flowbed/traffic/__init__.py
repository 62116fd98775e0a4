"""Generates workloads, and places their packets and those of captures on the testbed's hosts."""
