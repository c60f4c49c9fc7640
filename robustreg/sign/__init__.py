"""Exact sign-based inference in median and quantile regression (Coudin and Dufour 2017).

Equation numbers in this package are that paper's.
"""
