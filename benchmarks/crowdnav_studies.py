"""The studies of crowdnav_experiment.py. Each leaves a file once it is done, and is not run again."""

from __future__ import annotations

import json
import shutil
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import adaptor
from adaptor.core.configuration import Configuration
from adaptor.stores import open_store
from adaptor.stores.journal import read_journal

RANGES: dict[str, tuple[float, float]] = {
    "route_random_sigma": (0.0, 0.3),
    "exploration_percentage": (0.0, 0.3),
    "max_speed_and_length_factor": (1.0, 2.5),
    "average_edge_duration_factor": (1.0, 2.5),
    "freshness_update_factor": (5, 20),
    "freshness_cut_off_value": (100, 700),
    "re_route_every_ticks": (10, 70),
}
# The router's own, but for a cut-off of 90, which is outside the paper's range.
DEFAULTS: Configuration = dict(zip(RANGES, (0.0, 0.0, 1.0, 1.0, 10, 100, 60), strict=True))
BUDGET = 5

Cars = tuple[int, int]
"""Regular and smart."""
Record = dict[str, Any]


@dataclass(frozen=True)
class Lab:
    folder: Path
    map_file: Path

    def measure(self, name: str, cars: Cars, seed: int, configuration: Configuration, trips: int) -> Record:
        """One configuration in a simulation of its own, which no earlier jam can reach."""
        search = {"strategy": "list", "configurations": [configuration]}
        return self._run(self._study(name, cars, seed, trips, configuration, search=search))

    def tune(self, name: str, cars: Cars, seed: int, strategy: str, traces: list[Path], trips: int) -> Record:
        tables = {
            "search": {"strategy": strategy, "budget": BUDGET},
            "situation": {"regular_cars": {}, "smart_cars": {}},
            "knowledge": {"traces": [str(trace) for trace in traces]},
        }
        return self._run(self._study(name, cars, seed, trips, DEFAULTS, **tables))

    def _study(
        self, name: str, cars: Cars, seed: int, trips: int, baseline: Configuration, **tables: Any
    ) -> adaptor.Study:
        parameters = {
            key: {"type": type(low).__name__, "low": low, "high": high, "baseline": baseline[key]}
            for key, (low, high) in RANGES.items()
        }
        return adaptor.Study.model_validate(
            {
                "name": name,
                "seed": seed,
                "parameters": parameters,
                "objective": {"metric": "overhead", "transform": "log"},
                # An arm's first events are its shortest trips, so as many are dropped as there are cars.
                "sampling": {"samples": trips, "warmup": cars[1]},
                "rollout": {"steps": [1.0]},
                "promotion": {"enabled": False},
                "target": {
                    "type": "crowdnav",
                    "map": str(self.map_file),
                    "regular_cars": cars[0],
                    "smart_cars": cars[1],
                },
                "store": {"type": "sqlite", "path": str(self.folder / name / "adaptor.db")},
                **tables,
            }
        )

    def _run(self, study: adaptor.Study) -> Record:
        done = self.folder / study.name / "done.json"
        if not done.exists():
            # A resumed study would restart the traffic and meet the same trips again, so it starts over.
            shutil.rmtree(done.parent, ignore_errors=True)
            done.parent.mkdir(parents=True)
            began = time.process_time()
            result = adaptor.run(study)
            if not result.finished or result.best is None:
                raise adaptor.AdaptorError(f"{study.name}: {result.verdict.reason}")
            record = {
                "result": result.model_dump(mode="json"),
                "overheads": _last_trial(study),
                "cpu_seconds": time.process_time() - began,
            }
            draft = done.with_suffix(".part")
            draft.write_text(json.dumps(record))
            draft.replace(done)
        return dict(json.loads(done.read_text()))


def _last_trial(study: adaptor.Study) -> list[float]:
    """The overheads that it scored."""
    with closing(open_store(study)) as store:
        candidates = read_journal(store, study.name).sources.items()
        last = max((source.trial, tag) for tag, source in candidates if source.arm == "candidate")[1]
        pages = [page.events for page in store.events(study.name)]
    bodies = [body for page in pages for body, tag in zip(page.bodies, page.tags, strict=True) if tag == last]
    return [json.loads(body)["overhead"] for body in bodies[study.sampling.warmup :][: study.sampling.max_samples]]
