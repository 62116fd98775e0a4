"""Runs PTF (Packet Test Framework) tests against one switch, and offers a base class for them."""
