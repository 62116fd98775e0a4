"""Converts between the core's commands and events and serialised P4Runtime messages."""
