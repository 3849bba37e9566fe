"""Plan: the steps by which a trial is rolled out."""

from __future__ import annotations

import numpy as np

from adaptor.loop.journal import Step
from adaptor.study import Study

PAIRS_OF_BLOCKS = 10


def search_steps(study: Study, measure_baseline: bool) -> list[Step]:
    """The trial's samples, split evenly over the rollout's shares."""
    samples, warmup = study.sampling.samples, study.sampling.warmup
    shares = study.rollout.steps[:samples]
    steps = [
        Step(
            share=share,
            candidate=samples * (index + 1) // len(shares),
            control=0,
            warmup=0 if index else warmup,
        )
        for index, share in enumerate(shares)
    ]
    return [Step(share=0, candidate=0, control=samples, warmup=warmup), *steps] if measure_baseline else steps


def confirmation_steps(study: Study, trial: int) -> list[Step]:
    samples, warmup = study.confirmation_samples, study.sampling.warmup
    if study.rollout.splits_traffic:
        # The candidate has been through the rollout already, and no share tells more than a half.
        return [Step(share=min(study.rollout.steps[-1], 0.5), candidate=samples, control=samples, warmup=warmup)]
    # The arms take turns in random order, so that drift cannot pass for a difference.
    pairs = min(PAIRS_OF_BLOCKS, samples)
    random = np.random.default_rng([study.seed, trial])
    steps: list[Step] = []
    for pair in range(pairs):
        before, after = samples * pair // pairs, samples * (pair + 1) // pairs
        first = int(random.integers(2))
        counts = (after, before) if first else (before, after)
        for share, (candidate, control) in ((first, counts), (1 - first, (after, after))):
            changes = not steps or steps[-1].share != share
            steps.append(Step(share=share, candidate=candidate, control=control, warmup=warmup if changes else 0))
    return steps
