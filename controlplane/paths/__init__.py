"""The topology, shortest-path routing, link probes and the ARP relay."""
