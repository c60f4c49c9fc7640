"""Run benchmark scripts, all by default, and put their tables in the manual.

A script's output replaces the text between ``<!-- name -->`` and ``<!-- end -->``. A section of the
validity benchmark has a name such as ``"validity rows"``. With ``"validity rows --only Huber"`` only
those rows are run and replaced.
"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGES = {"speed": HERE.parent / "docs" / "speed.md", "size": HERE.parent / "docs" / "accuracy.md"}


def publish(name: str, output: str) -> None:
    name, is_partial, _ = name.partition(" --only")
    page = PAGES["speed" if name.endswith("_speed") else "size"]
    text, count = re.subn(
        f"<!-- {name} -->\n(.*?)\n<!-- end -->",
        lambda found: f"<!-- {name} -->\n{with_rows(found[1], output) if is_partial else output}\n<!-- end -->",
        page.read_text(),
        flags=re.DOTALL,
    )
    if count != 1:
        raise SystemExit(f"{page} has no place for {name}")
    page.write_text(text)


def with_rows(tables: str, output: str) -> str:
    """Each row is known by its table's title, its design and its method."""

    def keyed(text: str) -> list[tuple[tuple[str, ...], str]]:
        title = ""
        lines = []
        for line in text.split("\n"):
            title = line if line and not line.startswith("|") else title
            lines.append(((title, *line.split("|")[1:3]), line))
        return lines

    new = {key: line for key, line in keyed(output) if line.startswith("|")}
    return "\n".join(new.get(key, line) for key, line in keyed(tables))


def every_name() -> list[str]:
    """Those that have a place in the manual."""
    places = [name for page in PAGES.values() for name in re.findall(r"<!-- (.+?) -->", page.read_text())]
    return [name for name in places if name != "end"]


if __name__ == "__main__":
    for name in sys.argv[1:] or every_name():
        print(name, flush=True)
        script, *arguments = name.split()
        command = [sys.executable, HERE / f"{script}.py", *arguments]
        publish(name, subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)
