import pytest

import adaptor
from live_system import Service
from sized_trials import UNCONFIRMED, anywhere, script
from systems import audit, journal

pytestmark = pytest.mark.usefixtures("kafka_patience")


def test_a_search_on_kafka_sizes_its_trials_by_the_lag_and_counts_late_events(site, monkeypatch):
    seen = script(monkeypatch, anywhere(3, low=0.1), budget=6)
    study = site.study(search={}, sampling={}, promotion=UNCONFIRMED, rollout={"steps": [0.5]})
    Service(site, late=20).wait_for_events()
    result = adaptor.run(study)

    assert result.finished
    assert seen[-1].allowance.smallest > seen[0].allowance.smallest
    assert any(each["late"] for each in journal(study, "trial_ended"))
    assert audit(study).ok
