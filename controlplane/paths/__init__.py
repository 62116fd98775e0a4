"""Where packets go: the topology, routes, path set-up and handovers."""
