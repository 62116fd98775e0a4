"""The write path, which sends table updates to one switch. Start with `writer.py`."""
