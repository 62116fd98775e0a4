"""A gRPC implementation for asyncio, built on the h2 library.

docs/architecture.md explains why the controller does not use grpcio.
"""
