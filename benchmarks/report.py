"""Run benchmark scripts, all by default, and put their tables in the manual.

A script's output replaces the text between ``<!-- name -->`` and ``<!-- end -->``.
"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGES = {"speed": HERE.parent / "docs" / "speed.md", "size": HERE.parent / "docs" / "accuracy.md"}


def publish(name: str, output: str) -> None:
    page = PAGES[name.rpartition("_")[2]]
    text, count = re.subn(
        f"<!-- {name} -->.*?<!-- end -->",
        lambda _: f"<!-- {name} -->\n{output}\n<!-- end -->",
        page.read_text(),
        flags=re.DOTALL,
    )
    if count != 1:
        raise SystemExit(f"{page} has no place for {name}")
    page.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:] or [path.stem for kind in PAGES for path in sorted(HERE.glob(f"*_{kind}.py"))]:
        print(name, flush=True)
        publish(
            name,
            subprocess.run([sys.executable, HERE / f"{name}.py"], stdout=subprocess.PIPE, text=True, check=True).stdout,
        )
