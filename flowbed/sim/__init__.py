"""The simulator runs the controller's core in virtual time, against a model of the switches."""
