"""Summarises a set of results as groups, confidence intervals, tables and verdicts."""
