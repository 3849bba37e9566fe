"""Compresses a made-up log with zlib, and prints how long it would take to get it across a link.

python3 compress.py LEVEL THREADS BLOCK_KB MEMORY STRATEGY
"""

import json
import random
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

LINK_BYTES_A_SECOND = 5_000_000
STRATEGIES = {"default": zlib.Z_DEFAULT_STRATEGY, "filtered": zlib.Z_FILTERED, "rle": zlib.Z_RLE}


def log() -> bytes:
    chooser = random.Random(0)
    paths = [f"/api/{noun}/{verb}" for noun in ("users", "orders", "items") for verb in ("list", "show", "search")]
    lines = (
        f"{second} GET {chooser.choice(paths)}?id={chooser.randrange(5000)} 200 {chooser.expovariate(0.02):.1f}ms\n"
        for second in range(1_700_000_000, 1_700_010_000)
    )
    # zlib looks back only 32 KB, so it gains nothing from the repetition.
    return "".join(lines).encode() * 8


def main() -> None:
    level, threads, block_kb, memory = map(int, sys.argv[1:5])
    strategy, data, size = STRATEGIES[sys.argv[5]], log(), block_kb * 1024

    def compressed_size(start: int) -> int:
        compressor = zlib.compressobj(level, memLevel=memory, strategy=strategy)
        return len(compressor.compress(data[start : start + size]) + compressor.flush())

    began = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        sent = sum(pool.map(compressed_size, range(0, len(data), size)))
    seconds = time.perf_counter() - began
    print(json.dumps({"delivery_seconds": seconds + sent / LINK_BYTES_A_SECOND, "ratio": len(data) / sent}))


if __name__ == "__main__":
    main()
