"""A P4/BMv2 testbed for flow-table management.

Its public interface is the `flowbed` command and the files that it reads and writes. Every module
here is private; policies are written against `controlplane`.
"""

__version__ = "0.1.0"
