"""What a run measured, what a set of runs shows, and the report on them."""
