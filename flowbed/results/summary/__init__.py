"""What a set of results shows: their groups, tables and verdicts."""
