"""A system that takes its configuration at one URL, and gives its events at another."""

from __future__ import annotations

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.targets.base import Target
from adaptor.targets.http.endpoints import Endpoints
from adaptor.targets.http.settings import HttpSettings
from adaptor.targets.http.target import HttpTarget


def open_target(study: Study) -> Target:
    settings = study.target_settings(HttpSettings)
    if study.rollout.splits_traffic:
        raise InputError(
            "rollout.steps: the http target changes the whole system at once, and cannot split its traffic. "
            "Remove the key, or use steps = [1.0]."
        )
    return HttpTarget(settings, Endpoints(settings, study.resolve(settings.ca_file) if settings.ca_file else None))
