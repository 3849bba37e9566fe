"""The state machine on its own, where a test chooses how the stream is cut."""

import json
import random

from hypothesis import given
from hypothesis import strategies as st

from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.knowledge.journal import parse_entry
from adaptor.loop.machine import Loop
from systems import COMPLAINTS, listing


def begin(study):
    loop = Loop(Analyzer())
    loop.open_round(study, [], [], [], 0)
    loop.start(study.limits, study.watch, 0)
    return loop


def record(study, seed):
    """Runs event by event, with late, broken and foreign events. Returns the stream and where it planned."""
    loop, noise = begin(study), random.Random(seed)
    stream, plans, under_way = Events(), [], []
    while loop.running:
        if loop.wants_plan:
            plans.append(len(stream))
            loop.plan(0)
            continue
        under_way += [loop.directive.arm_at(noise.random()) for _ in range(8 - len(under_way))]
        arm = under_way.pop(noise.randrange(len(under_way)))
        x = arm.configuration["x"]
        event = {
            "y": noise.gauss(x, 0.3) if noise.random() > 0.05 else None,
            "complaint": noise.random() < (0.4 if x == 0.1 else 0.03),
            "ms": noise.expovariate(1),
            "load": noise.random() < 0.05 or 150 < len(stream) < 200,
        }
        stream.bodies.append(json.dumps(event).encode())
        stream.tags.append(arm.tag)
        loop.observe(stream[-1:], 0)
    return stream, plans, loop.drain()


@given(st.integers(0, 1000), st.sampled_from([[0.3, 0.6], [1.0]]), st.lists(st.integers(0, 600), max_size=12))
def test_cuts_and_restarts_change_no_entry(seed, steps, cuts):
    study = listing(
        0.1,
        0.4,
        guardrails=[*COMPLAINTS, {"metric": "ms", "statistic": "mean", "limit": 1.2}],
        situation={"load": {}},
        rollout={"steps": steps},
        sampling={"samples": 35, "warmup": 2},
        promotion={"samples": 40},
    )
    stream, plans, expected = record(study, seed)

    loop, entries = begin(study), []
    for stop in sorted({*plans, *(cut for cut in cuts if cut < len(stream)), len(stream)}):
        loop.observe(stream[loop.position : stop], 0)
        for _ in range(plans.count(stop)):
            loop.plan(0)
        entries += loop.drain()
        if stop % 2:
            loop = Loop(
                Analyzer.restored([parse_entry(each.model_dump_json()) for each in entries], lambda at: [stream[at:]])
            )
    assert entries == expected
