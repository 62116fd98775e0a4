"""The controller's side of one switch: its policy, rules, eviction, ageing and polls."""
