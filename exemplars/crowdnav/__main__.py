"""`crowdnav`: the simulation as a process of its own, connected to adaptor through Kafka."""

from __future__ import annotations

import logging
import math
import signal
import sys
import time
from contextlib import ExitStack, closing
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from adaptor.errors import AdaptorError, InputError

if TYPE_CHECKING:
    from crowdnav.commands import PlainCommands, TaggedCommands
    from crowdnav.reporter import Reporter
    from crowdnav.simulation import Simulation

log = logging.getLogger("crowdnav")
app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

_SLEEP_SECONDS = 0.05


class Protocol(StrEnum):
    tagged = "tagged"
    plain = "plain"


class Shutdown:
    """A signal or the time limit. Either ends the run between two ticks."""

    def __init__(self, seconds: float | None) -> None:
        self.signalled = False
        self._deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)

    @property
    def reached(self) -> bool:
        return self.signalled or time.monotonic() >= self._deadline

    def _on_signal(self, *_: object) -> None:
        self.signalled = True


@app.command()
def crowdnav(
    servers: Annotated[str, Option(help="Kafka's host:port, or several with commas between them.")],
    protocol: Annotated[Protocol, Option(help="How configurations arrive.")] = Protocol.tagged,
    study: Annotated[str | None, Option(help="The study to follow. The tagged protocol needs it.")] = None,
    trips: Annotated[str, Option(help="The topic for trips. It is created if missing.")] = "crowd-nav-trips",
    commands: Annotated[str, Option(help="The topic to follow. CrowdNav waits for it.")] = "crowd-nav-commands",
    regular_cars: Annotated[int, Option(min=0, help="Cars that SUMO routes. They do not report.")] = 300,
    smart_cars: Annotated[int, Option(min=1, help="Cars that use the router and report their trips.")] = 300,
    map_file: Annotated[Path | None, Option("--map", help="A SUMO network. By default, a generated town.")] = None,
    seed: Annotated[int, Option(min=0, help="Of all random draws.")] = 0,
    ticks: Annotated[int | None, Option(min=1, help="End after this many ticks.")] = None,
    seconds: Annotated[float | None, Option(help="End after this many seconds, waiting included.")] = None,
    ticks_per_second: Annotated[float | None, Option(help="Run no faster than this.")] = None,
) -> None:
    """Run the CrowdNav traffic simulation against Kafka, until a bound, Ctrl-C or SIGTERM."""
    for name, value in (("--seconds", seconds), ("--ticks-per-second", ticks_per_second)):
        if value is not None and not value > 0:
            raise InputError(f"{name} must be above 0.")
    if protocol is Protocol.tagged and not study:
        raise InputError("The tagged protocol needs --study, with the name in the study file.")
    if trips == commands:
        raise InputError("--trips and --commands must be different topics.")
    shutdown = Shutdown(seconds)

    from crowdnav.commands import PlainCommands, TaggedCommands
    from crowdnav.reporter import Reporter
    from crowdnav.settings import SimulationSettings
    from crowdnav.simulation import Simulation

    settings = SimulationSettings(regular_cars=regular_cars, smart_cars=smart_cars, map=map_file)
    source: TaggedCommands | PlainCommands
    with ExitStack() as stack:
        if protocol is Protocol.tagged:
            source = TaggedCommands(servers, commands, study or "", seed)
        else:
            source = PlainCommands(servers, commands, settings)
        stack.callback(source.close)
        simulation = stack.enter_context(Simulation(settings, source.assign, seed))
        reporter = stack.enter_context(closing(Reporter(servers, trips)))
        if not source.connected:
            log.info("Waiting for the topic '%s'.", commands)
        while not source.connected and not shutdown.reached:
            time.sleep(_SLEEP_SECONDS)
        if not source.connected and not shutdown.signalled:
            raise AdaptorError(f"The topic '{commands}' did not appear at {servers} in time.")
        _drive(simulation, source, reporter, shutdown, ticks or math.inf, 1 / (ticks_per_second or math.inf))
    print(f"Sent {reporter.acknowledged} trips in {simulation.tick} ticks.")
    if lost := reporter.sent - reporter.acknowledged:
        raise AdaptorError(f"Kafka did not acknowledge {lost} trips.")


def _drive(
    simulation: Simulation,
    source: TaggedCommands | PlainCommands,
    reporter: Reporter,
    shutdown: Shutdown,
    ticks: float,
    tick_seconds: float,
) -> None:
    due = time.monotonic()
    while simulation.tick < ticks and not shutdown.reached:
        if (early := due - time.monotonic()) > 0:
            time.sleep(min(early, _SLEEP_SECONDS))
            continue
        # Catch up after sleeping too long, but do not follow a long stall with a burst of ticks.
        due = max(due, time.monotonic() - _SLEEP_SECONDS) + tick_seconds
        source.resize(simulation)
        for trip in simulation.step():
            reporter.send(source.event(trip))


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    # kafka-python logs every attempt to connect. Our own messages say it once.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    try:
        app(prog_name="crowdnav")
    except (AdaptorError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
