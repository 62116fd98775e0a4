"""The live testbed: Mininet and real P4Runtime switches, sealed in namespaces of their own."""
