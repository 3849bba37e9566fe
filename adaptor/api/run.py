"""`adaptor.run`: the runner, with a progress display."""

from __future__ import annotations

from adaptor.api.progress import progress_display
from adaptor.errors import InputError
from adaptor.queries.result import Result
from adaptor.runtime.launch import run_watched
from adaptor.study import Study
from adaptor.targets.apply.function import Apply
from adaptor.targets.function.target import Measure


def run(
    study: Study,
    system: Measure | None = None,
    *,
    apply: Apply | None = None,
    again: bool = False,
    progress: bool | None = None,
) -> Result:
    """Run the study, or resume it. A study that has its verdict puts its baseline in force and returns.

    `system` serves one request under a configuration and returns its event; without it, the study's target
    is used. `apply` is called with a configuration at each change, and returns once the whole system has it.
    `again` starts a new search from the baseline in force, with the earlier trials as knowledge.
    `progress` turns the progress display on or off. By default it is on in a terminal and in a notebook.

    Raises InputError for a mistake in the study or the function. If the baseline cannot run, the run stops and logs
    an error, and the result's `failure` has the cause.
    """
    if not isinstance(study, Study):
        raise InputError("run needs a Study: use adaptor.load(path) or adaptor.Study.model_validate({...}).")
    with progress_display(study, progress) as watcher:
        return run_watched(study, system, again, watcher, apply)
