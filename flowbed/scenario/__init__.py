"""A scenario's options, and the experiment that they resolve to."""
