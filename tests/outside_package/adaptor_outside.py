"""A package that extends adaptor with a strategy, two event sources, an actuator and a whole target."""

import json
import random

from adaptor.core.capabilities import Capabilities
from adaptor.core.events import Events
from adaptor.search.base import Proposal, Strategy
from adaptor.study.base import Section
from adaptor.targets.base import Actuator, EventSource, ProbeResult, SelfApplyingSource, Target

NOISE = random.Random(0)


def event_of(x, tag):
    return Events([json.dumps({"y": x + NOISE.gauss(0, 0.01)}).encode()], [tag])


class Halving(Strategy):
    def propose(self, history):
        return [Proposal({"x": history.baseline["x"] / 2 ** (len(history.asked) + 1)})]


class FileSettings(Section):
    path: str


class JsonFile(Actuator):
    keeps_directive = True

    def __init__(self, study):
        self._path = study.resolve(study.target_settings(FileSettings).path)

    def apply(self, directive):
        self._path.write_text(json.dumps(directive.arm_at(0.0).configuration))


class Gauge(EventSource):
    """Measures the x in a file. It takes only the tag from the directive, so it depends on an actuator."""

    def __init__(self, study):
        self._path = study.resolve(study.target_settings(FileSettings).path)

    def probe(self, baseline):
        return ProbeResult([f"The gauge reads {self._path.name}."])

    def poll(self, demand):
        return event_of(json.loads(self._path.read_text())["x"], self.directive.arm_at(0.0).tag)


class Formula(SelfApplyingSource):
    def __init__(self, study):
        self.add_notes("The formula is only a model.")

    @classmethod
    def capabilities(cls, table):
        return Capabilities(splits_traffic=False, is_watchable=False, default_samples=7)

    def poll(self, demand):
        arm = self.directive.arm_at(0.0)
        return event_of(arm.configuration["x"], arm.tag)


def open_target(study):
    return Target(Gauge(study), JsonFile(study))
