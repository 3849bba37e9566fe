import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptor.core.directive import Arm, Directive, Lane, Split
from adaptor.errors import InputError
from adaptor.protocol import decode_directive, draw, encode_directive
from released_client import released_client

DOCS = Path(__file__).parent.parent / "docs"
VECTORS = json.loads((DOCS / "protocol-vectors.json").read_text(encoding="utf-8"))
USERS = [str(user).encode() for user in range(10_000)]


def encoded(share=0.2, trial=1, prefix="p.", candidate=None):
    split = Split(trial, Arm({"x": 1}, "control"), Arm(candidate or {"x": 2}, "candidate"), share)
    return encode_directive("s", Directive(Arm({"x": 1}, "b0"), split), prefix=prefix, revision=4, now=1000, ttl=30)


def candidates(**changes):
    message = decode_directive(encoded(**changes))
    return {user for user in USERS if message.arm_for(user, now=1000, age=0).tag.endswith("candidate")}


@pytest.mark.parametrize("vector", VECTORS["draws"])
def test_draws_are_those_of_the_vectors(vector):
    assert draw(vector["salt"], vector["user"].encode()) == vector["draw"]


def test_adaptor_writes_the_message_that_the_manual_shows():
    shown = json.loads(re.search(r"```json\n(.*?)```", (DOCS / "protocol.md").read_text(encoding="utf-8"), re.S)[1])
    old, new = {"timeout_ms": 200}, {"timeout_ms": 350}
    directive = Directive(Arm(old, "b0"), Split(3, Arm(old, "t3.s0.control"), Arm(new, "t3.s0.candidate"), 0.1))
    assert json.loads(encode_directive("shop", directive, prefix="r1.", revision=7, now=1.8e9, ttl=30)) == shown


def test_a_growing_share_keeps_its_users():
    small, large = candidates(share=0.1), candidates(share=0.5)
    assert small < large
    assert (len(small), len(large)) == pytest.approx((1000, 5000), abs=150)


@pytest.mark.parametrize("other", [{"trial": 2}, {"prefix": "q."}])
def test_each_trial_draws_its_users_afresh(other):
    assert len(candidates() & candidates(**other)) == pytest.approx(0.2 * 0.2 * len(USERS), abs=60)


@pytest.mark.parametrize("first_has_ended", [False, True])
def test_a_released_client_gives_the_users_of_further_candidates_the_control(first_has_ended):
    control, first, second = Arm({"x": 1}, "control"), Arm({"x": 2}, "first"), Arm({"x": 3}, "second")
    split = Split(1, control, *((control, 0) if first_has_ended else (first, 0.1)), further=(Lane(second, 0.5, 0.1),))
    data = encode_directive("s", Directive(Arm({"x": 1}, "b0"), split), prefix="", revision=4, now=1000, ttl=30)
    messages = decode_directive(data), released_client().decode_directive(data)
    for user in USERS:
        new, old = (message.arm_for(user, now=1000, age=0) for message in messages)
        assert new == Directive(control, split).arm_at(draw("t1", user))
        assert Arm(old.configuration, old.tag) == (control if new == second else new)


values = st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False, allow_infinity=False) | st.text()


@given(st.dictionaries(st.text(), values, min_size=1))
def test_values_keep_their_types(configuration):
    assert repr(decode_directive(encoded(candidate=configuration)).trial.candidate.configuration) == repr(configuration)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (None, "tombstone"),
        (b"\xff", "not JSON"),
        (b"[" * 100_000, "not JSON"),
        (b"[]", "not a JSON object"),
        (b'{"x": 1}', "'version' is missing"),
        (b'{"version": 2}', "has version 2"),
        (b'{"version": true}', "'version' is missing or has the wrong type"),
        (encoded().replace(b'"ttl"', b'"further":{},"ttl"'), "'further' is missing or has the wrong type"),
        (encoded().replace(b'"ttl"', b'"further":[1],"ttl"'), "an item of 'further' is not an object"),
        (encoded(share=1.1), "'share' is not between"),
        (encoded().replace(b'"ttl":30', b'"ttl":NaN'), "'ttl' is not a finite"),
        (encoded().replace(b'"ttl":30', b'"ttl":' + b"9" * 400), "'ttl' is not a finite"),
        (encoded().replace(b'"p.t1"', rb'"\ud800"'), "'salt' is not Unicode"),
        (encoded(candidate={"x": [1]}), "'x' is missing or has the wrong type"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_message_is_refused_with_its_reason(data, reason):
    with pytest.raises(InputError, match=reason):
        decode_directive(data)
