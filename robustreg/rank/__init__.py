"""One-step rank estimation (Hallin, Swan, Verdebout and Veredas 2013)."""
