from numpy.typing import NDArray

class Profile:
    def __init__(
        self,
        sums: NDArray,
        fixed: NDArray,
        free: NDArray,
        variance: NDArray,
        rank: NDArray,
        errors: bool,
        only_stationary: bool,
    ) -> None: ...
    def statistics(self, lags: NDArray) -> tuple[NDArray, NDArray]: ...
    def minimise(
        self, critical: NDArray, origin: NDArray, axes: NDArray, candidates: NDArray
    ) -> tuple[float, NDArray]: ...
