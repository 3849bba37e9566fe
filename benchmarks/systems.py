"""The regret and the harm of a search with a number of events, on twelve real systems, beside the peers' results.

    ADAPTOR_REFERENCE_DATA=FOLDER python benchmarks/systems.py [--strategies staged] [--events 1000] [--seeds 16]

Runs that are recorded already are skipped. With an empty `--strategies` it only prints.
"""

from __future__ import annotations

import argparse
import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
from bootstrap import resampled_means, with_interval
from systems_problems import HELD_OUT, TUNING, Problem, recorded

import adaptor

SYSTEMS = TUNING + HELD_OUT


def run(problem: Problem, strategy: str, events: int) -> None:
    parameters = {
        name: {"type": "choice", "values": values, "baseline": problem.baseline[name]}
        for name, values in problem.system.parameters.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        study = adaptor.Study(
            name="systems",
            seed=problem.seed,
            parameters=parameters,
            objective={"metric": "cost", "transform": "log"},
            search={"strategy": strategy, "events": events},
            rollout={"steps": [1.0]},
            promotion={"enabled": False},
            store={"type": "sqlite", "path": str(Path(folder) / "adaptor.db")},
        )
        result = adaptor.run(study, lambda configuration: {"cost": float(problem.measure(configuration, 1)[0])})
    problem.record(strategy, events, result.best or problem.baseline, len(result.trials))


def print_tables(events: int, seeds: int) -> None:
    tuners: dict[str, dict[str, list[dict]]] = defaultdict(lambda: defaultdict(list))
    for (tuner, its_events, system, seed), line in recorded().items():
        if its_events == events and seed < seeds:
            tuners[tuner][system].append(line)

    def means(tuner: str, score: str, systems: tuple[str, ...] = SYSTEMS) -> list[float]:
        return [float(np.mean([each[score] for each in tuners[tuner][system]])) for system in systems]

    complete = [tuner for tuner, by_system in tuners.items() if len(by_system) == len(SYSTEMS)]
    print("| tuner | runs | regret | on the held-out half | harm | trials | events | changed parameters |")
    print("| --- " * 8 + "|")
    for tuner in complete:
        regrets = [np.array([each["regret"] for each in runs]) for runs in tuners[tuner].values()]
        regret = with_interval(np.mean(means(tuner, "regret")), np.mean(resampled_means(regrets), axis=0), 3)
        scores = f"{np.mean(means(tuner, 'regret', HELD_OUT)):.3f} | {np.median(means(tuner, 'harm')):.1%}"
        trials, used, changed = (np.mean(means(tuner, key)) for key in ("trials", "used", "changed"))
        print(
            f"| {tuner} | {sum(map(len, regrets))} | {regret} | {scores} | {trials:.0f} | {used:.0f} | {changed:.1f} |"
        )
    print(f"\n| regret, harm | {' | '.join(SYSTEMS)} |\n" + "| --- " * (len(SYSTEMS) + 1) + "|")
    for tuner in complete:
        pairs = zip(means(tuner, "regret"), means(tuner, "harm"), strict=True)
        print(f"| {tuner} | {' | '.join(f'{regret:.3f}, {harm:.1%}' for regret, harm in pairs)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--strategies", nargs="*", choices=("staged", "bayes"), default=["staged"])
    parser.add_argument("--events", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=16)
    options, done = parser.parse_args(), recorded()
    for seed, name, strategy in product(range(options.seeds), SYSTEMS, options.strategies):
        if (strategy, options.events, name, seed) not in done:
            run(Problem(name, seed), strategy, options.events)
    print_tables(options.events, options.seeds)


if __name__ == "__main__":
    main()
