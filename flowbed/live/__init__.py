"""The live testbed: Mininet and P4Runtime switches, isolated in Linux namespaces.

`flowbed run` calls `launch`, which starts `inside` as a process in new namespaces. There, `run`
builds the network (`emulation`), sends the traffic (`sender`) and drives the controller. `service`
runs the controller alone, and `mn` plugs the switch into Mininet's own command.
"""
