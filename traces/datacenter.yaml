# Mostly short TCP flows, a third of which come back, and a few elephants.
kind: datacenter
flows_per_s: 200
