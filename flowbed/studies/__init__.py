"""Many runs: sweeps, the search for a size, the papers' experiments, and their workers."""
