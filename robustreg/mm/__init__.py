"""MM regression, which resists half of the data being bad."""
