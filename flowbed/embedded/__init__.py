"""This package is a P4Runtime switch that executes BMv2's JSON, for machines without BMv2."""
