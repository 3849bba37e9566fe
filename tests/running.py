"""A study that runs in a thread, on a slow system, while a test steers it."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import adaptor
from systems import System, X, eventually, journal, write_study


class Ended(BaseException):
    pass


class SlowSystem(System):
    """It dawdles under the values in `slow`, so that a test can act meanwhile."""

    def __init__(self, slow=(), **options):
        super().__init__(**options)
        self.slow, self.ended = set(slow), False

    def __call__(self, configuration):
        if self.ended:
            raise Ended
        if configuration["x"] in self.slow:
            time.sleep(0.1)
        return super().__call__(configuration)


def listed(*values, **tables):
    """Writes study.toml, and loads it."""
    defaults = {
        "name": "test",
        "parameters": {"x": X},
        "objective": {"metric": "y"},
        "search": {"strategy": "list", "configurations": [{"x": x} for x in values]},
        "sampling": {"samples": 200},
        "rollout": {"steps": [0.5]},
        "limits": {"seconds": 60},
    }
    return write_study(defaults | tables)


@contextmanager
def running(study, system):
    with ThreadPoolExecutor(1) as pool:
        runs = len(journal(study, "run_started"))
        run = pool.submit(adaptor.run, study, system)
        try:
            eventually(lambda: run.done() or len(journal(study, "run_started")) > runs)
            yield run
        finally:
            system.ended = True
            with suppress(Ended):
                run.result()
