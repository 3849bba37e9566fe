"""The reader's size limits. Each is well above real use, and docs/traces.md lists them."""

MAX_LINE = 16 * 2**20
"""Characters in a line, a field or a JSON record."""
MAX_DEPTH = 64
MAX_COLUMNS = 16_384

UNCHECKED_BYTES = 256 * 2**20
"""A file that decompresses to more bytes than this may be at most MAX_COMPRESSION_RATIO times its compressed size."""
MAX_COMPRESSION_RATIO = 500
MAX_LOADED_BYTES = 2 * 2**30
"""The decompressed bytes of a workbook, or of a Parquet row group."""

MAX_CELLS = 300_000
MAX_SITUATIONS = 10_000
