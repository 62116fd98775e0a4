"""Recording a run, the result format, sweeps and reports."""
