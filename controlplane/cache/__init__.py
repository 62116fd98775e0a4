"""The flow cache (Lee et al.): its data structure, and its stage in the controller."""
