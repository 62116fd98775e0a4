"""A miss's way to its rules: wildcards, intake, underway, installer, following, release."""
