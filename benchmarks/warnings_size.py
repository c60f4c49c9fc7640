"""What sets the warnings' thresholds: how often each is raised, beside how often a 5% test is wrong.

Run ``python benchmarks/warnings_size.py [section ...]``. Each section is a module of `warnings_sections`.
"""

from harness import options, table

import importlib

SECTIONS = ("response", "leverage", "information", "panels", "split", "noise")

if __name__ == "__main__":
    settings = options(__doc__, reps=400, choices=SECTIONS)
    for name in settings.names or SECTIONS:
        for title, header, rows in importlib.import_module(f"warnings_sections.{name}").tables(settings):
            table(title, header, rows)
