"""A cache to tune, and the dashboard as a process."""

from __future__ import annotations

import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

STUDY = """
name = "cache"
seed = 1
watch = true

[parameters]
ttl = {{ type = "int", low = 1, high = 600, baseline = 5, log = true }}
pool = {{ type = "int", low = 2, high = 64, baseline = 8 }}
policy = {{ type = "choice", values = ["lru", "lfu", "arc"], baseline = "lru" }}

[objective]
metric = "latency"
transform = "log"

[[guardrails]]
metric = "stale"
limit = 0.05

[sampling]
samples = {samples}

[limits]
events = {events}
seconds = 600

[store]
{store}
"""


def write_study(folder, samples, events, store='path = "adaptor.db"'):
    file = Path(folder) / "study.toml"
    file.write_text(STUDY.format(samples=samples, events=events, store=store))
    return file


def measure(configuration, size, random):
    """So many latencies, and whether each answer was stale."""
    ttl, skill = configuration["ttl"], {"lru": 0.9, "lfu": 1.0, "arc": 0.95}[configuration["policy"]]
    hits = random.random(size) < skill * ttl / (ttl + 20)
    latency = random.lognormal(3 - 0.8 * hits + ((configuration["pool"] - 28) / 45) ** 2, 0.4)
    return latency, random.random(size) < 0.005 + ttl / 6000


def adaptor_command(*arguments):
    return [sys.executable, "-m", "adaptor", *map(str, arguments)]


@contextmanager
def dashboard(file):
    """Yields its address."""
    with subprocess.Popen(adaptor_command("serve", file, "--port", 0), stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.terminate()
