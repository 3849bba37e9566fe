"""Kills a live study's run with SIGKILL again and again, and then checks that every event is stored exactly once.

It is the test of twenty kills at length, and needs `make services`. It fails with the assertion that does not hold.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from contextlib import chdir
from importlib import import_module
from pathlib import Path

from kafka_rig import SERVERS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--servers", default=SERVERS)
    parser.add_argument("--elasticsearch", metavar="URL", help="store the study there, instead of in SQLite")
    options = parser.parse_args()
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))  # both folders have a `systems`
    kills, live_system = import_module("kills"), import_module("live_system")
    began = time.monotonic()

    def report(done: int) -> None:
        if done % 10 == 0:
            print(f"{done} kills after {time.monotonic() - began:.0f} s", flush=True)

    with tempfile.TemporaryDirectory() as folder, chdir(folder), live_system.Site(options.servers) as site:
        store = {"type": "sqlite"}
        if options.elasticsearch:
            store = {"type": "elasticsearch", "url": options.elasticsearch, "prefix": site.name}
        with site.admin() as admin:
            # The check of the shares reads every directive, so this topic is not compacted.
            admin.create_topics([site.commands], wait_for_metadata=True)
            try:
                events, trials = kills.assert_kills_lose_nothing(site, store, options.kills, report)
            finally:
                admin.delete_topics([*site.topics, site.commands], raise_errors=False)
    print(
        f"{options.kills} kills in {(time.monotonic() - began) / 60:.0f} minutes, over {trials} trials. Each of "
        f"{events:,} events is stored once, the audit agrees with the journal, and no share skipped a step."
    )


if __name__ == "__main__":
    main()
