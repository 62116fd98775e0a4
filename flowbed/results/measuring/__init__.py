"""Measures a run on any engine, and turns the measurements into a result."""
