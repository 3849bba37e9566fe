"""The JSON form of the types that Avro and Protobuf share, and JSON lacks."""

from __future__ import annotations

from base64 import urlsafe_b64encode
from decimal import Decimal


def base64_text(data: bytes) -> str:
    return urlsafe_b64encode(data).decode()


def decimal_number(unscaled: bytes, scale: int) -> int | float:
    """`unscaled` is a big-endian integer in two's complement. With a scale of 0 the number stays exact."""
    whole = int.from_bytes(unscaled, signed=True)
    return float(Decimal(f"{whole}e{-scale}")) if scale else whole
