from pathlib import Path

import adaptor
from adaptor.queries.preflight import preflight_check
from systems import audit, stored

EXAMPLE = Path(__file__).parents[2] / "examples" / "rush-hour.toml"


def test_both_situations_are_tuned_as_the_rush_comes_and_goes():
    study = adaptor.load(EXAMPLE)
    study = study.model_copy(update={"limits": study.limits.model_copy(update={"events": 11_500})})
    result = adaptor.run(study)

    assert {each.situation["smart_cars"]: each.promoted for each in result.situations} == {
        "below 160": True,
        "160 and above": True,
    }
    ((entered,),) = stored("SELECT count(*) FROM journal WHERE entry LIKE '%situation_entered%'")
    ((tick,),) = stored("SELECT max(CAST(body AS TEXT) ->> 'tick') FROM events")
    assert entered in (2 * (tick // 8000), 2 * (tick // 8000) + 1, 2 * (tick // 8000) + 2)
    assert audit(study).mismatch is None


def test_check_times_the_simulation():
    found = preflight_check(adaptor.load(EXAMPLE))

    assert found.seconds > 0
    assert 0.1 < found.spread < 1
