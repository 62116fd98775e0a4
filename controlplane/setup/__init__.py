"""Flow setup: the stages between a packet-in and its rules and packet-out."""
