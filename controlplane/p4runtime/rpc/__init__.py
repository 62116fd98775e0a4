"""gRPC on the event loop, over the h2 library. docs/architecture.md says why not grpcio."""
