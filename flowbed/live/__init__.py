"""The live testbed: Mininet and P4Runtime switches, isolated in Linux namespaces.

`flowbed run` calls the module `launch`, which starts the module `inside` as a process in new
namespaces. In that process, `run` builds the network (`emulation`), sends the traffic (`sender`)
and drives the controller. A script reaches that process through `testbed` and the
`control` socket. `service` runs the controller alone, and `mn` plugs the switch into Mininet's own
command.
"""
