"""The flow cache, and the elephants that it favours."""
