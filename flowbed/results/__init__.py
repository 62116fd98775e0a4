"""Measures runs, summarises sets of results, and writes the report."""
