"""Reads the files that users bring: traffic, topologies, rule sets, contact plans and orbits."""
