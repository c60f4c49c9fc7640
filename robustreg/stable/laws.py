r"""The stable distributions, with tail index alpha and skewness beta.

The characteristic function is

.. math:: \exp\{-|t|^\alpha (1 - i \beta \operatorname{sign}(t) \tan(\pi\alpha/2))\}.

Less :math:`\beta \tan(\pi\alpha/2)`, which is Nolan's S0 location, the distribution is continuous through alpha = 1.
"""

from robustreg.stable.fitting import fit_stable
from robustreg.stable.functions import stable_functions
from robustreg.stable.table import StableTable, stable_table

__all__ = ["StableTable", "fit_stable", "stable_functions", "stable_table"]
