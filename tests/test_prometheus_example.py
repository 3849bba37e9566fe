"""examples/prometheus as its tutorial runs it, on free ports and with shorter windows."""

import json
import shutil
import subprocess
import sys
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import adaptor
from adaptor.errors import AdaptorError
from prometheus_server import Prometheus, fetch, need
from servers import ROOT, free_ports
from systems import audit, eventually, in_process, stored


def edit(name, replacements):
    text = Path(name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    Path(name).write_text(text)
    return text


def check_if_scored():
    """The check samples one window, which a failed scrape makes invalid."""
    try:
        return in_process("check", "study.toml")
    except AdaptorError as error:
        if "No sampled event can be scored" not in str(error):
            raise
        return None


def test_the_price_service_is_tuned_through_a_kill_and_rolled_back():
    need("prometheus", "wrk", "curl")
    shutil.copytree(ROOT / "examples/prometheus", ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("data", ".*"))
    port = str(free_ports(1))
    url = f"http://127.0.0.1:{port}"
    edit("service.py", {"8300": port})

    def settings():
        return [int(line.partition(b"=")[2]) for line in (fetch(f"{url}/settings") or b"").split()]

    with ExitStack() as stack:

        def spawn(*arguments):
            process = stack.enter_context(subprocess.Popen(arguments, stdout=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        prometheus = stack.enter_context(Prometheus(Path.cwd(), edit("prometheus.yml", {"8300": port, "1s": "200ms"})))
        spawn(sys.executable, "service.py")
        eventually(settings)
        spawn("wrk", "-t1", "-c8", "-d10m", "-s", "load.lua", url)
        # On a busy machine, scrapes fail at so short an interval.
        quicker = {"window = 5": "window = 0.6\nmax_invalid_windows = 30", "settle = 2": "settle = 0.3"}
        quicker |= {"[promotion]\nsamples = 8": "[sampling]\nsamples = 3\n[promotion]\nsamples = 6"}
        edit("study.toml", {"8300": port, "http://127.0.0.1:9090": prometheus.url, **quicker})
        prometheus.wait_for("rate(price_seconds_count[600ms]) > 0")
        assert "is valid" in eventually(check_if_scored)

        killed = spawn(sys.executable, "-m", "adaptor", "run", "study.toml")
        eventually(lambda: settings() not in ([], [10, 100]))
        killed.kill()
        killed.wait()
        eventually(lambda: settings() == [10, 100])

        study = adaptor.load("study.toml")
        result = adaptor.run(study)
        assert result.promoted, result.verdict
        assert settings() == [80, 100]
        assert {each.status for each in result.trials if each.configuration["timeout_ms"] == 5} == {"aborted"}
        prometheus.__exit__()
        in_process("rollback", "study.toml")
        assert settings() == [10, 100]

    windows = [json.loads(body) for (body,) in stored("SELECT body FROM events ORDER BY position")]
    assert all(before["window_end"] < after["window_start"] for before, after in pairwise(windows))
    assert audit(study).mismatch is None
