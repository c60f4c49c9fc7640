"""The sections of warnings_size.py. Each has `tables(settings)`, which yields a title, a header and rows."""
