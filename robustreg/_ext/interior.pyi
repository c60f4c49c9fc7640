from numpy.typing import NDArray

class Iterate:
    point: NDArray
    curvature: NDArray
    pull: NDArray
    gap: float
    def __init__(self, resid: NDArray, weights: NDArray, q: float, margin: float) -> None: ...
    def correct(self, shift: NDArray) -> None: ...
    def advance(self, shift: NDArray) -> float: ...
