"""Residual tests, influence, plots and comparison tables, for every regression model."""
