"""The topology, routing over it, and the link probes and ARP relay that keep it working."""
