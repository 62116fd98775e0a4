"""A miss's way to its rules, in this order: intake, underway, installer, following, release."""
