"""Does each default hold its level, or say that it cannot?

Run ``python benchmarks/validity.py [section ...]``. Each section is a module of `validity_sections`.
"""

from harness import options, table

import importlib
from pathlib import Path

from validity_sections.trials import HEADER, run

SECTIONS = Path(__file__).parent / "validity_sections"


def section_names():
    return sorted(path.stem for path in SECTIONS.glob("*.py") if path.stem not in ("__init__", "trials"))


if __name__ == "__main__":
    settings = options(__doc__, reps=2000, choices=section_names())
    for name in settings.names or section_names():
        section = importlib.import_module(f"validity_sections.{name}")
        for title, cases in section.TABLES.items():
            chosen = [case for case in cases if settings.only in f"{case.design}, {case.method}"]
            header = getattr(section, "HEADER", HEADER)
            table(title, header, (run(case, settings)[: len(header)] for case in chosen))
