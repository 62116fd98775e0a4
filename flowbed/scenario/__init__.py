"""Reads a scenario's options, and turns them into an experiment to simulate or to run live."""
