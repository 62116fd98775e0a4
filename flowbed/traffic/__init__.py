"""Packets made by generators, and placed on the testbed's hosts."""
