"""One switch's rules: their histories, their order of eviction, expiry and polling."""
