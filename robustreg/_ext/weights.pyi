from numpy.random import Generator
from numpy.typing import NDArray

def fill_exponential(rng: Generator, out: NDArray) -> None: ...
