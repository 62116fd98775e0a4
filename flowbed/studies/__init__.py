"""Studies that take many runs: sweeps, the search for a table size, curves, and the papers."""
