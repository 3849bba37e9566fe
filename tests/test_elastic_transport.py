"""The store without the official client, which the other tests use and which would fix elastic-transport's version."""

import uuid

import adaptor
from systems import audit, in_process, write_study


def test_a_study_is_stored_audited_and_deleted(elasticsearch_url):
    study = write_study(
        {
            "name": "transport",
            "parameters": {"x": {"type": "float", "low": 0, "high": 1, "baseline": 0.9}},
            "objective": {"metric": "y"},
            "search": {"strategy": "list", "configurations": [{"x": 0.1}]},
            "sampling": {"samples": 20},
            "promotion": {"enabled": False},
            "store": {"type": "elasticsearch", "url": elasticsearch_url, "prefix": f"test-{uuid.uuid4().hex}"},
        }
    )

    assert adaptor.run(study, lambda configuration: {"y": configuration["x"]}).events.accepted >= 20
    assert audit(study).ok
    in_process("delete", "study.toml", "--yes")
