"""The bytes and the CPU time that the SQLite store takes for an event, in a new file and in one of format 1.

The two files take turns, batch by batch, so that other load slows both. Exits with 1 if a target is missed.
"""

from __future__ import annotations

import shutil
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from adaptor import Study
from adaptor.core.events import Events
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint

FORMAT_1 = Path(__file__).parents[1] / "tests" / "released" / "format-1" / "adaptor.db"
STUDY = {"name": "size", "parameters": {"x": {"type": "bool", "baseline": False}}, "objective": {"metric": "y"}}
CASES = [(100, 2000, 300), (100, 1, 5000), (1024, 500, 40), (4096, 500, 20), (8192, 500, 10), (20_000, 500, 4)]
"""An event's bytes, the events of a batch, and the number of batches."""
MAX_CPU_RATIO, MAX_SIZE_RATIO = 1.05, 1.2


def measure(length: int, batch: int, batches: int) -> list[tuple[float, float]]:
    """Returns the bytes and the CPU seconds per event, for the new file and then for the old one."""
    body = b'{"y":"%s"}' % (b"x" * (length - 8))
    with tempfile.TemporaryDirectory() as folder:
        paths, seconds = [Path(folder, "new.db"), Path(shutil.copy(FORMAT_1, folder))], [0.0, 0.0]
        studies = [Study.model_validate(STUDY | {"store": {"path": str(path)}}) for path in paths]
        open_store(studies[0]).close()
        empty = [path.stat().st_size for path in paths]
        with ExitStack() as stack:
            stores = [stack.enter_context(closing(open_store(study))) for study in studies]
            for first in range(0, batch * batches, batch):
                origins = [f"trips:0:{offset}" for offset in range(first, first + batch)]
                events = Events([body] * batch, ["t3.s1.candidate"] * batch, origins)
                checkpoint = Checkpoint(time.time(), first, events, [None] * batch, 0, [], {"trips:0": first})
                for side, store in enumerate(stores):
                    started = time.process_time()
                    store.append("size", checkpoint)
                    seconds[side] += time.process_time() - started
        count = batch * batches
        return [((paths[side].stat().st_size - empty[side]) / count, seconds[side] / count) for side in (0, 1)]


def main() -> int:
    found = {case[:2]: measure(*case) for case in CASES}
    for (length, batch), ((size, cpu), (old_size, old_cpu)) in found.items():
        print(
            f"{length:,} bytes, {batch:,} a batch: {size:,.0f} bytes and {cpu * 1e6:.2f} µs an event; "
            f"in format 1, {old_size:,.0f} bytes and {old_cpu * 1e6:.2f} µs"
        )
    (_, cpu), (_, old_cpu) = found[100, 2000]
    return int(cpu > MAX_CPU_RATIO * old_cpu or found[4096, 500][0][0] > MAX_SIZE_RATIO * 4096)


if __name__ == "__main__":
    sys.exit(main())
