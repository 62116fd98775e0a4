"""Loads the policy that a user names, checks it, and carries it to the process that runs it."""
