from numpy.typing import NDArray

class Scorer:
    low: float
    high: float
    floor: float
    inflation: float
    exact: bool
    def __init__(self, z: NDArray, q: float, floor: float) -> None: ...
    def at(self, signs: NDArray, relax: bool) -> float: ...

class HacScorer(Scorer):
    def __init__(self, z: NDArray, q: float, floor: float, times: NDArray, lags: int) -> None: ...
