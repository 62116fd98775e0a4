"""This package does all of the controller's I/O. It connects the core to P4Runtime switches."""
