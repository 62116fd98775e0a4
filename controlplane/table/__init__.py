"""The controller's side of one switch: its policy, its rules, their eviction and ageing, and polls."""
