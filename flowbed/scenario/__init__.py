"""Reads a scenario's options, and turns them into an experiment that any engine can run."""
