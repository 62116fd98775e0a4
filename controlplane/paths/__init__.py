"""Where packets go: the topology, its routes, and the probes and frames that check it."""
