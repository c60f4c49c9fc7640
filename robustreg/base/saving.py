"""How models and results are pickled: as one call, ``restore(format, state)``.

Saved files name `restore` by its place in this module, so it stays here.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import Any, Self

from robustreg.data.types import File
from robustreg.inference.interface import HypothesisTest
from robustreg.storage import encoding, migrations, schema
from robustreg.storage.encoding import read, write

Reduced = tuple[Callable[[int, object], object], tuple[int, object]]


def reduce(value: object) -> Reduced:
    """The ``__reduce__`` of a registered class."""
    return restore, (schema.FORMAT, encoding.encode(value))


def restore(format_number: int, state: object) -> object:
    """Rebuild a saved object of any format up to the current one."""
    return encoding.decode(migrations.migrate(state, format_number))


# The class lies below the storage layer, so it cannot have a ``__reduce__`` of its own.
copyreg.pickle(HypothesisTest, reduce)  # type: ignore[arg-type]


class Storable:
    """A result of a registered class. A subclass says what is left of it without the rows."""

    def _without_data(self) -> Self:
        raise NotImplementedError

    def remove_data(self) -> None:
        """Compute the summary, then forget every observation. Other fits of the model keep theirs."""
        self.__dict__ = dict(vars(self._without_data()))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Pickle the result.

        Parameters
        ----------
        fname : str, path or file
            Where to write. A failure leaves what was at a path whole.
        remove_data : bool
            Leave the observations out of the file, as `remove_data` does. This object keeps them.
        """
        write(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: File) -> Self:
        """Load saved results of this class. A pickle can run any code: load only files that you trust.

        Parameters
        ----------
        fname : str, path or file
            What `save` wrote, in this or an earlier release.

        Returns
        -------
        results
            The results as they were saved.
        """
        results = read(fname)
        if not isinstance(results, cls):
            raise TypeError(f"{fname} holds a {type(results).__name__}, not {cls.__name__}")
        return results

    def __reduce__(self) -> Reduced:
        return reduce(self)

    def __copy__(self) -> Self:
        return encoding.shallow_copy(self)


def load(fname: File) -> Any:
    """Load any saved results. A pickle can run any code: load only files that you trust.

    Parameters
    ----------
    fname : str, path or file
        What a result's ``save`` wrote, in this or an earlier release.

    Returns
    -------
    results
        The results as they were saved.
    """
    return Storable.load(fname)
