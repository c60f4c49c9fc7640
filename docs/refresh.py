"""Run the examples of the README, the guide and the notebooks, and store their output.

A page's ``python`` blocks run in turn. What one prints, warns of and evaluates to replaces the ``text``
block after it; a figure goes to the image after it. With ``--check``, nothing is written, and an
output that no longer matches is an error. Paths may be given; by default, all.
"""

import ast
import contextlib
import io
import math
import re
import sys
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

DOCS = Path(__file__).parent
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<text>.*?)```\n|\n!\[[^]]*]\((?P<image>.*?)\)\n)?", re.S
)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
#: Monte Carlo figures can move by this much with another BLAS.
TOLERANCE = {"rel_tol": 0.1, "abs_tol": 0.01}


def run(code, names):
    """What a notebook would show for this cell, and its value."""
    *statements, last = ast.parse(code).body
    value = None
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if isinstance(last, ast.Expr):
            exec(compile(ast.Module(statements, []), "<page>", "exec"), names)
            value = eval(compile(ast.Expression(last.value), "<page>", "eval"), names)
        else:
            exec(code, names)

    ours = [each for each in caught if each.category.__module__.startswith("robustreg")]
    shown = "".join(textwrap.fill(f"{each.category.__name__}: {each.message}", 78) + "\n" for each in ours)
    shown += printed.getvalue()
    if value is not None and not isinstance(value, plt.Figure):
        shown += f"{value!r}\n"
    return "".join(line.rstrip() + "\n" for line in shown.splitlines()), value


def same(stored, found):
    words = [NUMBER.sub("", text).split() for text in (stored, found)]
    numbers = zip(*(map(float, NUMBER.findall(text)) for text in (stored, found)))
    return words[0] == words[1] and all(math.isclose(*pair, **TOLERANCE) for pair in numbers)


def refresh_page(page, check):
    names = {}

    def replace(example):
        shown, value = run(example["code"], names)
        if check and not same(example["text"] or "", shown):
            raise SystemExit(f"{page}: the output of\n{example['code']}\nis now\n{shown}\nRun docs/refresh.py")
        if example["image"] is None:
            return f"```python\n{example['code']}```\n" + f"\n```text\n{shown}```\n" * bool(shown)
        if not check:
            value.savefig(page.parent / example["image"], dpi=90)
        plt.close(value)
        return example[0]

    text = EXAMPLE.sub(replace, page.read_text("utf-8"))
    if not check:
        page.write_text(text, "utf-8")


def refresh_notebook(path, check):
    notebook = nbformat.read(path, as_version=4)
    if check:
        names = {}
        for cell in notebook.cells:
            if cell.cell_type == "code":
                run(cell.source, names)
        plt.close("all")
        return

    nbclient.NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # a warning starts with the path of the kernel's temporary file
                output.text = re.sub(r"(?m)^\S+\.py:\d+: ", "", output.text)
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("data") != {}]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    plt.switch_backend("agg")
    paths = [Path(argument) for argument in sys.argv[1:] if argument != "--check"]
    for path in paths or [
        DOCS.parent / "README.md",
        *sorted(DOCS.glob("guide/*.md")),
        *sorted(DOCS.glob("notebooks/*.ipynb")),
    ]:
        refresh = refresh_notebook if path.suffix == ".ipynb" else refresh_page
        refresh(path, check="--check" in sys.argv)
