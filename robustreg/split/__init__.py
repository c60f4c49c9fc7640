"""Exact split-sample inference under dependence (Torres 1995, chapters 1 and 2)."""
