"""Progress bars that leave nothing behind: in a terminal, in a notebook, or in a log."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

#: Seconds of work before a bar appears.
BAR_DELAY = 2
NOTEBOOK_WIDTH = 80


class _NotebookLine:
    """Stands for a terminal's line. A notebook would keep every stream that is written to, even a blank one."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        line = text.strip()
        content = {"text/plain": line} if line else {}
        if self._output is not None:
            self._output.update(content, raw=True)
        elif line:
            self._output = display(content, raw=True, display_id=True)

    def flush(self) -> None:
        """Each write is shown at once."""


def progress_bar(total: int | None, label: str, *, show: bool, unit: str = "draw") -> tqdm:
    """A bar that appears only once the work has taken a while, and only where it can be erased."""
    from tqdm import tqdm

    options: dict[str, Any] = {"total": total, "desc": label, "unit": unit, "delay": BAR_DELAY, "leave": False}
    if show and _is_notebook():
        return tqdm(file=_NotebookLine(), ncols=NOTEBOOK_WIDTH, position=0, **options)
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return tqdm(disable=not (show and is_terminal), **options)


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
