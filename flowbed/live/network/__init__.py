"""The network of a live run, in Mininet: switches, hosts, and the links between them."""
