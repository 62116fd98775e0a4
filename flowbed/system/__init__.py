"""Raw sockets and process scheduling on Linux, for live runs, switches and sweep workers."""
