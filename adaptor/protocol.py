"""The `tagged` protocol of docs/protocol.md. This module needs nothing but the standard library."""

from __future__ import annotations

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from adaptor.core.directive import Arm, Directive, Lane, arm_in
from adaptor.errors import InputError

VERSION = 1
TAG_FIELD = "adaptor_tag"
DEFAULT_TAG = "default"
"""The tag of events from before the first directive."""

# 48 bits fit a double exactly, so every language gets the same draw.
_DRAW_BYTES = 6
_NUMBER = (int, float)


@dataclass(frozen=True, slots=True)
class WireTrial:
    control: Arm
    candidate: Arm
    share: float
    salt: str
    expires_at: float
    """In seconds since 1970, by adaptor's clock."""
    ttl: float
    further: tuple[Lane, ...] = ()
    """A client that does not know this field gives these users the control, and so stays within the exposure."""

    @property
    def arms(self) -> tuple[Arm, ...]:
        return self.control, self.candidate, *(lane.candidate for lane in self.further)


@dataclass(frozen=True, slots=True)
class WireDirective:
    """A directive as a client reads it. Its tags include the study's prefix."""

    study: str
    revision: int
    baseline: Arm
    trial: WireTrial | None

    def without_trial(self) -> WireDirective:
        return replace(self, trial=None)

    def arm_for(self, user: bytes, *, now: float, age: float) -> Arm:
        """Returns the user's arm, or the baseline if the trial has expired by either of two clocks.

        `now` is the wall clock in seconds since 1970, and `age` is the monotonic seconds since this message arrived.
        """
        trial = self.trial
        if trial is None or now >= trial.expires_at or age >= trial.ttl:
            return self.baseline
        drawn = draw(trial.salt, user)
        return trial.candidate if drawn < trial.share else arm_in(trial.further, drawn, trial.control)


def draw(salt: str, user: bytes) -> float:
    """Hashes a user to a uniform number in [0, 1), which is the same for the same salt."""
    digest = hashlib.sha256(salt.encode() + b":" + user).digest()
    return int.from_bytes(digest[:_DRAW_BYTES], "big") / (1 << 8 * _DRAW_BYTES)


def encode_directive(study: str, directive: Directive, *, prefix: str, revision: int, now: float, ttl: float) -> bytes:
    """Returns the directive as JSON. `prefix` goes before each tag, and a trial expires `ttl` seconds after `now`."""

    def written(arm: Arm) -> dict[str, object]:
        return {"configuration": arm.configuration, "tag": prefix + arm.tag}

    trial: dict[str, object] | None = None
    if split := directive.split:
        trial = {
            "control": written(split.control),
            "candidate": written(split.candidate),
            "share": split.share,
            "salt": f"{prefix}t{split.trial}",
            "expires_at": now + ttl,
            "ttl": ttl,
        }
        if split.further:
            trial["further"] = [
                {"candidate": written(lane.candidate), "start": lane.start, "share": lane.share}
                for lane in split.further
            ]
    message = {
        "version": VERSION,
        "study": study,
        "revision": revision,
        "baseline": written(directive.baseline),
        "trial": trial,
    }
    return json.dumps(message, separators=(",", ":"), allow_nan=False).encode()


def decode_directive(data: bytes | None) -> WireDirective:
    """Parses a message, or raises an InputError that says what is wrong with it. Unknown fields are ignored."""
    if data is None:
        raise InputError("it is a tombstone")
    try:
        message = json.loads(data.decode())
    except (ValueError, RecursionError):
        raise InputError("it is not JSON in UTF-8") from None
    if not isinstance(message, dict):
        raise InputError("it is not a JSON object")
    if (version := _number(message, "version")) != VERSION:
        raise InputError(f"it has version {version:g}, and this client knows version {VERSION}")
    trial = None if message.get("trial") is None else _trial(_field(message, "trial", dict))
    return WireDirective(_text(message, "study"), int(_number(message, "revision")), _arm(message, "baseline"), trial)


def _trial(fields: dict[str, Any]) -> WireTrial:
    share, arms = _fraction(fields, "share"), (_arm(fields, "control"), _arm(fields, "candidate"))
    times = _number(fields, "expires_at"), _number(fields, "ttl")
    further = () if fields.get("further") is None else tuple(map(_lane, _field(fields, "further", list)))
    return WireTrial(*arms, share, _text(fields, "salt"), *times, further)


def _lane(fields: object) -> Lane:
    if not isinstance(fields, dict):
        raise InputError("an item of 'further' is not an object")
    return Lane(_arm(fields, "candidate"), _fraction(fields, "start"), _fraction(fields, "share"))


def _fraction(fields: dict[str, Any], name: str) -> float:
    if not 0 <= (value := _number(fields, name)) <= 1:
        raise InputError(f"{name!r} is not between 0 and 1")
    return value


def _arm(fields: dict[str, Any], name: str) -> Arm:
    arm = _field(fields, name, dict)
    configuration = _field(arm, "configuration", dict)
    for parameter, value in configuration.items():
        if not isinstance(value, bool | str):
            _number(configuration, parameter)
    return Arm(configuration, _text(arm, "tag"))


def _number(fields: dict[str, Any], name: str) -> float:
    value = _field(fields, name, *_NUMBER)
    with suppress(OverflowError):
        if math.isfinite(value):
            return float(value)
    raise InputError(f"{name!r} is not a finite number")


def _text(fields: dict[str, Any], name: str) -> str:
    text: str = _field(fields, name, str)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{name!r} is not Unicode text") from None
    return text


def _field(fields: dict[str, Any], name: str, *kinds: type) -> Any:
    # Not isinstance, which accepts a bool as an int.
    if type(fields.get(name)) not in kinds:
        raise InputError(f"{name!r} is missing or has the wrong type")
    return fields[name]
