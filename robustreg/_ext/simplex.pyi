from numpy.typing import NDArray

FREE: int
FIXED: int

class Simplex:
    pivots: int
    def __init__(
        self,
        z: NDArray,
        y: NDArray,
        norm: NDArray,
        q: float,
        tilt: NDArray,
        rows: NDArray,
        sign: NDArray,
        basis: NDArray,
        matrix: NDArray,
        rhs: NDArray,
        radius: float,
        patience: int = ...,
    ) -> None: ...
    def solve(self, weights: NDArray) -> tuple[NDArray, NDArray]: ...
    def vertex(self) -> tuple[NDArray, NDArray, NDArray]: ...
