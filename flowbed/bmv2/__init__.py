"""What several engines must know of BMv2: how long it takes, and how it meters."""
