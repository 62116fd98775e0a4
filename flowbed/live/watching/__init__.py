"""Ways to look into a run while it lasts."""
