"""The flow cache: its stage, the buckets that hold its rules, and the elephants that it favours."""
