"""Exact Shapley values under a kernel that is a product with one positive factor for each parameter.

If each parameter has made its change with probability t, a Shapley value is the integral over t of what its own change
adds (Owen, "Multilinear Extensions of Games", 1972). That is a polynomial, so Gauss-Legendre quadrature is exact.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from adaptor.core.arrays import Floats


def shapley_of_products(before: Floats, after: Floats) -> Floats:
    """Divides the change in each column's product among the rows, which hold the factors before and after."""
    nodes, weights = _quadrature(len(before))
    mixed = before + nodes[:, None, None] * (after - before)
    return np.asarray((after - before) * np.tensordot(weights, mixed.prod(axis=1, keepdims=True) / mixed, 1))


def shapley_covariance(correlations: Floats) -> Floats:
    """The prior covariance of the Shapley values, given each factor of the kernel between the two configurations."""
    nodes, weights = _quadrature(len(correlations))
    t, u = (each.reshape(-1, 1) for each in np.meshgrid(nodes, nodes))
    gaps = 1 - correlations
    factors = 1 - gaps * (t + u - 2 * t * u)
    slopes = gaps / factors
    weighted = np.outer(weights, weights).reshape(-1, 1) * factors.prod(axis=1, keepdims=True) * slopes
    covariance = ((2 * t - 1) * (2 * u - 1) * weighted).T @ slopes
    np.fill_diagonal(covariance, 2 * weighted.sum(axis=0))
    return np.asarray(covariance)


@cache
def _quadrature(factors: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(factors // 2 + 1)
    return (nodes + 1) / 2, weights / 2
