"""Text that was meant as something else: numbers, dates, or the same label spelt twice."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from robustreg.data.caveats import warn

#: A number as a spreadsheet may write it: with a currency, separators, a percent sign or accountants' brackets.
NUMBER = r"\s*[-+(\u2212]?[$€£¥]?\s*[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[%$€£¥)]?\s*"
#: A number and its unit, such as "107 kg".
MEASUREMENT = r"\s*[-+]?\d[\d.,]*\s*(?:[^\W\d_]|°)[^\W\d_]{0,7}[./²³]?[^\W\d_]{0,3}\s*"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
DATE = re.compile(
    rf"\s*(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}{_TIME}|[12]\d{{3}}[-/](?:0?[1-9]|1[0-2])"
    rf"|\d{{4}}[- ]?q[1-4]|(?:\d\d?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?\d{{4}}|\d\d?[- ]{_MONTH}[- ]\d\d)\s*",
    re.IGNORECASE,
)
DECIMAL_COMMA = r"\s*[-+]?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+\s*"
THOUSANDS_COMMA = r"\s*[-+]?\d{1,3}(?:,\d{3})+(?:\.\d+)?\s*"
#: Dates and measurements with no more values than this may well be the levels of a design, such as doses.
FEW_LEVELS = 10
#: What pandas, R, spreadsheets and databases write for a missing value. "None" is left out, being a usual level too.
MISSING_SPELLINGS = frozenset(["nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NULL", "null"])


def refuse_disguised_numbers(column: pd.Series, name: str, counts: pd.Series | None = None) -> None:
    """Refuse, as a factor, a column that is more likely to be meant as numbers or dates. `counts` are by value."""
    if isinstance(column.dtype, pd.CategoricalDtype) or types.is_bool_dtype(column.dtype):
        return
    as_factor = f"or write C({name}) if each value is a level of a factor"

    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith(("date", "time", "period", "complex")):
        example = column.dropna().iloc[0]
        raise ValueError(f"{name} holds {kind} values such as {example}: convert it to real numbers, {as_factor}")

    if counts is None:
        counts = column.value_counts(sort=False)
    values = [str(value) for value in counts.index]
    sizes = counts.to_numpy()

    def mostly(pattern: str | re.Pattern[str]) -> bool:
        """Whether most of the rows, or most of the distinct values, look like this."""
        matches = np.array([re.fullmatch(pattern, value) is not None for value in values])
        return bool(2 * sizes[matches].sum() > sizes.sum() or 2 * matches.sum() > len(counts))

    is_spread = len(counts) > FEW_LEVELS or 2 * len(counts) > sizes.sum()
    if is_spread and mostly(DATE):
        raise ValueError(
            f"{name} holds dates as text, such as {values[0]!r}: convert it with pandas.to_datetime and then to "
            f"real numbers, such as years, {as_factor}"
        )
    if mostly(NUMBER) or (is_spread and mostly(MEASUREMENT) and _have_one_unit(pd.Series(values, dtype=object))):
        raise ValueError(f"{name} holds numbers as text, such as {fault_and_cure(column)}, {as_factor}")


def _have_one_unit(values: pd.Series) -> bool:
    """Measurements mostly share their unit. Codes such as "12A" and "7F" do not."""
    units = values.str.replace(r"[-+\d.,\s]", "", regex=True)
    return bool(2 * units.value_counts().iloc[0] > len(units))


def fault_and_cure(column: pd.Series) -> str:
    """A value that does not read as a number, and what to do about it."""
    values = column.dropna().astype(object)
    texts = values.map(str).astype(object)
    unreadable = pd.to_numeric(values, errors="coerce").isna().to_numpy()
    if not unreadable.any():
        return f"{values.iloc[0]!r}: convert it with pandas.to_numeric"

    # A cell that is no number in any spelling is the first thing to mend, unless they all are such.
    is_number = texts.str.fullmatch(NUMBER).to_numpy(dtype=bool) | ~unreadable
    if is_number.mean() > 0.5 and not is_number.all():
        row = int(is_number.argmin())
        return (
            f"{values.iloc[row]!r} in row {values.index[row]}: drop or mend that row, and convert the column with "
            "pandas.to_numeric"
        )

    example = values[unreadable].iloc[0]
    odd = texts[unreadable]
    if odd.str.fullmatch(THOUSANDS_COMMA).all():
        return f"{example!r}: read the file with thousands=',', or with decimal=',' if the comma is a decimal mark"
    if odd.str.fullmatch(DECIMAL_COMMA).all():
        return f'{example!r}: read the file with decimal=","'
    return f"{example!r}: remove what is not part of the number, and convert it with pandas.to_numeric"


def warn_of_spellings(labels: Iterable[object], name: str, unit: str) -> None:
    """Warn of labels that are blank, spell a missing value, or spell one label twice. Each is its own `unit`."""
    texts = [label for label in labels if isinstance(label, str)]
    spellings = defaultdict(list)
    for label in texts:
        words = " ".join(unicodedata.normalize("NFC", label).split())
        # In a short code, such as a genotype or a random identifier, case is meant.
        is_word = len(words) > 2 and not any(map(str.isdigit, words)) and _has_ordinary_case(words)
        spellings[words.casefold() if is_word else words].append(label)

    suspects = [label for key, found in spellings.items() if len(found) > 1 or not key for label in found]
    if suspects:
        warn("similar-labels", name=name, unit=unit, labels=[_visible(label) for label in suspects])

    missing = [repr(label) for label in texts if label.strip() in MISSING_SPELLINGS]
    if missing:
        warn("missing-as-text", name=name, unit=unit, labels=missing)


def _visible(label: str) -> str:
    """Two Unicode forms of a label look alike, unless one is written with escapes."""
    return repr(label) if unicodedata.is_normalized("NFC", label) else ascii(label)


def _has_ordinary_case(text: str) -> bool:
    return all(word.islower() or word.isupper() or word.istitle() or not word.isalpha() for word in text.split())
