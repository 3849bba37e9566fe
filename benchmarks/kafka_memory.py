"""A run's peak memory at 10 million events of one trial, beside that at 1 million."""

from __future__ import annotations

import json
import subprocess
import sys

from kafka_rig import for_run, open_trial, scratch_study, send_trips

# Not ru_maxrss, which a child inherits from its parent.
RUN = """
import json, re, sys, adaptor
result = adaptor.run(adaptor.Study.model_validate(json.loads(sys.argv[1])))
print(result.events.accepted, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def peak_megabytes(client: str, events: int) -> float:
    with scratch_study() as study:
        send_trips(study["name"], open_trial(study), events)
        definition = json.dumps(for_run(study, client, events=events))
        accepted, kilobytes = map(int, subprocess.check_output([sys.executable, "-c", RUN, definition]).split())
    assert accepted >= events
    return kilobytes / 1024


def main() -> None:
    for client in sys.argv[1:] or ("kafka-python", "confluent"):
        small, large = peak_megabytes(client, 10**6), peak_megabytes(client, 10**7)
        print(f"{client}: {large:.0f} MB against {small:.0f} MB; ratio {large / small:.2f}, target at most 1.2")


if __name__ == "__main__":
    main()
