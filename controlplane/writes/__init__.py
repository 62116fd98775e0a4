"""Updates on their way to a switch: the batcher and the writer."""
