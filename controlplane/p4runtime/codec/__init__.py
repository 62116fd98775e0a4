"""The core's messages to the bytes of P4Runtime, and back."""
