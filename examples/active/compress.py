"""Compresses a table of sensor readings with xz's filters, and prints the size as JSON.

python3 compress.py DELTA LITERAL_CONTEXT LITERAL_POSITION POSITION NICE_LENGTH FINDER MODE
"""

import json
import lzma
import math
import random
import struct
import sys


def readings() -> bytes:
    """Records of 8 bytes: a time and two slowly changing values."""
    noise = random.Random(0)
    records = (
        struct.pack("<Ihh", 10 * step, int(900 * math.sin(step / 300)) + noise.randrange(4), step // 50 % 200)
        for step in range(8000)
    )
    return b"".join(records)


def main() -> None:
    delta, context, literal_position, position, nice_length = map(int, sys.argv[1:6])
    finder, mode = (name.upper() for name in sys.argv[6:8])
    coder = {
        "id": lzma.FILTER_LZMA2,
        "dict_size": 1 << 16,
        "lc": context,
        "lp": literal_position,
        "pb": position,
        "nice_len": nice_length,
        "mf": getattr(lzma, f"MF_{finder}"),
        "mode": getattr(lzma, f"MODE_{mode}"),
    }
    filters = [{"id": lzma.FILTER_DELTA, "dist": delta}, coder] if delta else [coder]
    print(json.dumps({"bytes": len(lzma.compress(readings(), filters=filters))}))


if __name__ == "__main__":
    main()
