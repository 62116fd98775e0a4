"""How a run, on any engine, becomes a result."""
