"""How long a study of 10 million events takes to open, and its report's size, beside one of 100,000.

python benchmarks/dashboard_size.py [EVENTS]    # needs chromium, and 1 GB in the temporary folder
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from statistics import median

import numpy as np
from dashboard_rig import adaptor_command, dashboard, measure, write_study
from playwright.sync_api import sync_playwright

import adaptor
from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.machine import Loop
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint

REPEATS = 3


def build(study):
    """The real loop and store, fed big batches."""
    loop, random, size = Loop(Analyzer()), np.random.default_rng(0), study.sampling.samples // 10
    loop.open_round(study, [], [], [], time.time())
    loop.start(study.limits, study.watch, time.time())
    with closing(open_store(study)) as store, store.claim(study.name):
        while loop.running:
            first, events, rejections = loop.position, Events(), []
            if loop.wants_plan:
                loop.plan(time.time())
            else:
                events = batch(loop.directive, min(size, study.limits.events - first), random)
                rejections = loop.observe(events, time.time())
            entries = [entry.model_dump_json() for entry in loop.drain()]
            place = first, events, rejections, loop.state.entries - len(entries), entries
            store.append(study.name, Checkpoint(time.time(), *place, progress=loop.progress.model_dump_json()))
        assert store.count(study.name)[0] == study.limits.events
    return loop.state


def batch(directive, size, random):
    arms = [directive.arm_at(0.0), directive.arm_at(0.999)]
    first = random.random(size) < (directive.split.share if directive.split else 1)
    measured = (measure(arm.configuration, size, random) for arm in arms)
    latency, stale = (np.where(first, *both).tolist() for both in zip(*measured, strict=True))
    bodies = [b'{"latency":%.3f,"stale":%d}' % row for row in zip(latency, stale, strict=True)]
    return Events(bodies, [arms[not own].tag for own in first.tolist()])


def opening(browser, address):
    """Seconds until the answer can be read, and until every plot is drawn, with nothing cached."""
    with browser.new_context() as context:
        page = context.new_page()
        began = time.perf_counter()
        page.goto(address, wait_until="commit")
        page.wait_for_selector("#answer .facts")
        answered = time.perf_counter() - began
        page.wait_for_selector("#timeline li", state="attached")
        page.locator(".plot:empty:visible").first.wait_for(state="detached")
        assert page.locator(".plot .main-svg").count()
        return answered, time.perf_counter() - began


def figures(browser, events):
    with tempfile.TemporaryDirectory() as folder:
        file = write_study(folder, events // 75, events)
        knowledge, report, rounds = build(adaptor.load(file)), file.with_name("report.html"), []
        print(f"{events:,} events: {len(knowledge.trials)} trials, {knowledge.entries} journal entries")
        for _ in range(REPEATS):
            began = time.perf_counter()
            with dashboard(file) as address:
                started = time.perf_counter() - began
                answered, drawn = opening(browser, address)
            began = time.perf_counter()
            subprocess.run(adaptor_command("report", file, "--output", report), check=True, capture_output=True)
            written = time.perf_counter() - began
            rounds.append(
                {
                    "serve: until it listens, s": started,
                    "first visit: the answer, s": answered,
                    "first visit: every plot, s": drawn,
                    "report: writing, s": written,
                    "report: every plot, s": opening(browser, report.as_uri())[1],
                    "report: size, MB": report.stat().st_size / 1e6,
                }
            )
    return {name: median(each[name] for each in rounds) for name in rounds[0]}


def main():
    events = int(sys.argv[1]) if sys.argv[1:] else 10_000_000
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        small, large = figures(browser, 100_000), figures(browser, events)
    print(f"{'':30}{'100,000':>12}{events:>12,}{'ratio':>8}")
    for name in small:
        print(f"{name:30}{small[name]:12.2f}{large[name]:12.2f}{large[name] / small[name]:8.2f}")


if __name__ == "__main__":
    main()
