"""The stable distributions."""
