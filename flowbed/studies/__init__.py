"""Studies of many runs: parameter sweeps, table sizing, miss curves, and reruns of papers."""
