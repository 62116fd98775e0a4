"""The write path, which takes updates to one switch. `writer.py` is its interface and its guide."""
