# The SAT-FLOW paper's: 10 transfers a second on 600 UDP ports, in three classes.
kind: satellite
