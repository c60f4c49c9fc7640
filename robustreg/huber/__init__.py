"""Two-stage Huber estimation with instrumental variables (Kim and Muller 2007)."""
