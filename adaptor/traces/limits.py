"""Where the reader stops. Each limit is well above real use, and docs/traces.md lists them."""

LONGEST_LINE = 16 * 2**20
"""Characters in a line, a field or a JSON record."""
DEEPEST_NESTING = 64
MOST_COLUMNS = 16_384

FREELY_UNPACKED = 256 * 2**20
"""Bytes. Past them, a file may unpack to at most GREATEST_RATIO times its size."""
GREATEST_RATIO = 500
LARGEST_IN_MEMORY = 2 * 2**30
"""Unpacked bytes of a workbook, or of a Parquet row group."""

MOST_CELLS = 300_000
MOST_SITUATIONS = 10_000


def is_overpacked(packed: int, unpacked: int) -> bool:
    return unpacked > max(FREELY_UNPACKED, GREATEST_RATIO * packed)
