"""Compresses made-up log lines in blocks, and prints the compression ratio as JSON."""

import json
import random
import sys
import zlib

level, block = int(sys.argv[1]), int(sys.argv[2])
draw = random.Random(0)
paths = [f"/api/{kind}/{draw.randrange(10**6)}" for kind in ("users", "orders", "items") for _ in range(40)]
lines = (f"{second} GET {draw.choice(paths)} {draw.choice((200, 200, 200, 404))}\n" for second in range(10_000))
log = "".join(lines).encode()
packed = sum(len(zlib.compress(log[start : start + block], level)) for start in range(0, len(log), block))
print(json.dumps({"ratio": len(log) / packed}))
