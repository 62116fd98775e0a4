"""Finds, checks and carries the policy that a user names."""
