"""Analysis of least absolute deviation (Chen, Ying, Zhang and Zhao 2008)."""
