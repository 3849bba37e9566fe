"""Hadamard matrices, by Paley's two constructions and Sylvester's doubling."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

Signs = NDArray[np.int8]

_DOUBLING = np.array([[1, 1], [1, -1]], dtype=np.int8)
_ON_DIAGONAL = np.array([[1, -1], [-1, -1]], dtype=np.int8)


def hadamard(order: int) -> Signs | None:
    """A square matrix of 1 and -1 with orthogonal columns, or None if these constructions give none."""
    if order == 2:
        return _DOUBLING.copy()
    if order % 4:
        return None
    # Try Paley first, because doubling fully aliases some interactions with main effects.
    if (skew := _conference(order)) is not None:
        return skew + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and (symmetric := _conference(order // 2)) is not None:
        return (np.kron(symmetric, _DOUBLING) + np.kron(np.eye(order // 2), _ON_DIAGONAL)).astype(np.int8)
    half = hadamard(order // 2)
    return None if half is None else np.kron(_DOUBLING, half).astype(np.int8)


def _conference(order: int) -> Signs | None:
    """A conference matrix (orthogonal, with a zero diagonal): skew-symmetric if 4 divides the order, else symmetric."""
    core = _jacobsthal(order - 1)
    if core is None:
        return None
    matrix = np.zeros((order, order), dtype=np.int8)
    matrix[0, 1:] = 1
    matrix[1:, 0] = 1 if order % 4 else -1
    matrix[1:, 1:] = core
    return matrix


def _jacobsthal(size: int) -> Signs | None:
    """The Jacobsthal matrix of the finite field of this size. None unless the size is an odd prime or its square."""
    elements = np.arange(size, dtype=np.int32)
    if _is_prime(size):
        return np.asarray(_legendre(size)[np.subtract.outer(elements, elements) % size])
    prime = math.isqrt(size)
    if prime * prime != size or not _is_prime(prime):
        return None
    # For a non-residue n, the elements are a + b * sqrt(n), and an element is a square exactly if its norm is.
    legendre = _legendre(prime)
    a, b = (np.subtract.outer(part, part) for part in np.divmod(elements, prime))
    characters: Signs = legendre[(a * a - int(legendre.argmin()) * b * b) % prime]
    return characters


def _legendre(prime: int) -> Signs:
    symbols = np.full(prime, -1, dtype=np.int8)
    symbols[np.arange(prime) ** 2 % prime] = 1
    symbols[0] = 0
    return symbols


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
