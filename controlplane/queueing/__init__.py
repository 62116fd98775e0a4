"""Protects the controller from floods of packet-ins, by fair queueing and by throttling ports."""
