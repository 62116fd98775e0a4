"""Speed, memory and live-agreement targets. Run one as `python -m benchmarks.NAME`."""
