"""Exact split-sample inference under dependence (Torrès 1995, chapters 1 and 2)."""
