"""The controller's only I/O: it drives the core against P4Runtime switches."""
