"""The traffic of a live run: who sends it, its control channel, and whether it kept pace."""
