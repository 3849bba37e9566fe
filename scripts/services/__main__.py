"""python -m scripts.services {start, stop, run COMMAND...}"""

import argparse
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from . import Elasticsearch, Kafka, Server, ServiceError, missing_tools, shared_folder
from .machine import HOST, claim_folder

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def say(text: str) -> None:
    print(text, file=sys.stderr)


def start(servers: Sequence[Server], undo: ExitStack) -> None:
    """Start those that do not run, side by side. `undo` ends them, and removes the folders that are new."""
    for server in servers:
        if not server.pid:
            is_new = not server.folder.exists()
            if is_new:
                undo.callback(shutil.rmtree, server.folder, ignore_errors=True)
            undo.callback(server.stop, gracefully=not is_new)
            server.launch()
    for server in servers:
        server.wait_until_ready()
        say(f"{server.name} is running on {HOST}:{server.port}; its data and log are in {server.folder}")


def stop(servers: Sequence[Server]) -> None:
    for server in servers:
        outcome = "has stopped" if server.pid else "was not running"
        server.stop(gracefully=True)
        say(f"{server.name} {outcome}")


def run(command: Sequence[str]) -> int:
    try:
        child = subprocess.Popen(command)
    except OSError as error:
        raise ServiceError(f"Cannot run {command[0]}: {error.strerror}") from error
    # The command cleans up before its servers go. Ctrl-C has reached it from the terminal already.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: child.send_signal(signal.SIGINT))
    status = child.wait()
    return status if status >= 0 else 128 - status


def interrupt(number: int, _frame: object) -> None:
    for each in ENDING_SIGNALS:
        signal.signal(each, signal.SIG_IGN)  # a second Ctrl-C must not cut the clean-up short
    sys.exit(128 + number)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.services", description="Kafka and Elasticsearch.")
    parser.add_argument("--folder", type=Path, default=shared_folder(), help="for data, logs and pid files")
    parser.add_argument("--kafka-port", type=int, help="the first of five; 19092 by default")
    parser.add_argument("--elasticsearch-port", type=int, help="the first of two; 19200 by default")
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("start", help="start them, and leave them running")
    actions.add_parser("stop", help="end them, and keep their data")
    around = actions.add_parser("run", help="run a command beside them, then end those that were started for it")
    around.add_argument("program")
    around.add_argument("arguments", nargs=argparse.REMAINDER)
    return parser.parse_args()


def main() -> int:
    options = parse_arguments()
    servers = [
        Kafka(options.folder / "kafka", options.kafka_port, short_lived=options.action == "run"),
        Elasticsearch(
            options.folder / "elasticsearch", options.elasticsearch_port, short_lived=options.action == "run"
        ),
    ]
    for number in ENDING_SIGNALS:
        signal.signal(number, interrupt)
    claim_folder(options.folder)
    with ExitStack() as undo:
        if options.action == "stop":
            stop(servers)
        elif options.action == "start":
            start(servers, undo)
            undo.pop_all()
        else:
            if problem := missing_tools():
                say(f"Going on without Kafka and Elasticsearch: {problem}")
            else:
                start(servers, undo)
            return run([options.program, *options.arguments])
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (ServiceError, OSError) as error:
        sys.exit(str(error))
