from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

from robustreg._ext.scorers import Scorer

class Goal(IntEnum):
    LEAST = 0
    ALL = 1
    FURTHEST = 2
    EDGES = 3

class Walk:
    best: float
    tiles: int
    def __init__(
        self, arrangement: Any, scorer: Scorer, goal: Goal, level: float, direction: NDArray | None = ...
    ) -> None: ...
    def begin(self, basis: NDArray) -> None: ...
    def run(self, budget: int) -> bool: ...
    def result(self) -> tuple[NDArray, NDArray, NDArray]: ...
