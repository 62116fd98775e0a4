"""The simulator: the live controller's core, in virtual time, against a model of the tables."""
