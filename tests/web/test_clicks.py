"""An operator's action happens once, and to what they saw, however the page changes under them."""

import pytest
from playwright.sync_api import expect

import adaptor
from dashboards import act, confirm, listed, put_store_aside, refreshed, served, told
from systems import System, X, eventually, journal, stored


@pytest.fixture
def posts(page):
    """The actions that the page has sent."""
    page.route("**/plotly.min.js", lambda route: route.abort())  # it is slow to load, and no plot matters here
    page.add_init_script("""{
        const fetch = window.fetch;
        window.posts = [];
        window.fetch = (path, options) => (options?.body && posts.push(JSON.parse(options.body)), fetch(path, options));
    }""")
    return lambda: page.evaluate("posts")


def with_an_open_trial(x=0.1):
    adaptor.run(study := listed(x, limits={"events": 30}), System())
    return study


def test_click_goes_to_what_was_pressed(page, posts):
    with served(study := with_an_open_trial()) as web:
        page.goto(str(web.base_url))
        page.get_by_role("button", name="Pause").hover()
        page.mouse.down()
        act(web, action="pause")
        refreshed(page)
        page.mouse.up()
        assert posts() == [{"action": "pause"}]
        assert "paused already" in told(page)

        # Had the button changed a moment before the press, a question would have caught it.
        page.get_by_role("button", name="Resume").click()
        expect(page.locator("#question")).to_contain_text("Resume it?")
        page.keyboard.press("Escape")

        # Nor is a click lost because its button has moved, or gone.
        page.get_by_role("button", name="Abort trial 1").hover()
        page.mouse.down()
        act(web, action="abort", trial=1)
        refreshed(page)
        page.mouse.up()
        assert page.locator("#question").inner_text().startswith("Abort trial 1?")
    assert journal(study, "resumed") == []


def test_double_click_and_held_key_act_once(page, posts):
    with served(with_an_open_trial()) as web:
        for x in (0.2, 0.3, 0.4):
            act(web, action="propose", configuration={"x": x}, place=None)
        page.goto(str(web.base_url))
        page.get_by_role("button", name="Later: job 1").click()
        expect(page.locator("#queue li")).to_contain_text(["job 2", "job 1", "job 3"])
        page.get_by_role("button", name="Later: job 2").hover()
        page.mouse.down(click_count=2)
        page.mouse.up(click_count=2)
        assert [each["job"] for each in posts()] == [1]

        page.get_by_role("button", name="Later: job 2").focus()
        for _ in range(3):
            page.keyboard.down("Enter")
        assert [each["job"] for each in posts()] == [1, 2]


def test_question_does_not_pass_to_another_study(page, posts):
    with served(with_an_open_trial(0.1)) as web:
        page.goto(str(web.base_url))
        page.get_by_role("button", name="Abort trial 1").click()
        put_store_aside(web)
        other = with_an_open_trial(0.2)
        expect(page.locator("#open-1")).to_contain_text("x = 0.2")
        page.locator("#yes").click()
        assert "Refused: It was meant for another study" in told(page)
        assert journal(other, "acted") == []
        confirm(page, "Abort trial 1", "Aborted trial 1")


def test_proposal_does_not_pass_to_another_situation(page, posts):
    def run_in(region):
        system = System()
        adaptor.run(study, lambda configuration: system(configuration) | {"region": region})

    study = listed(0.95, situation={"region": {}}, sampling={"samples": 20})
    run_in("eu")
    with served(study) as web:
        page.goto(str(web.base_url))
        page.get_by_text("Propose a configuration").click()
        page.locator("#propose input").fill("0.3")
        page.get_by_role("button", name="Propose").click()
        question = page.locator("#question").inner_text()
        run_in("us")
        page.locator("#yes").click()
        assert "Refused: The situation or its baseline has changed" in told(page)
        assert "in region = eu?" in question
        expect(page.locator("#answer")).to_contain_text("region = us")
        confirm(page, "Propose", "in the queue")
    assert [entry["situation"] for entry in journal(study, "queued")] == [{"region": "us"}]


def test_refusal_is_not_hidden_by_the_answer_to_another_action(page, posts):
    held = []
    page.route("**/api/actions*", lambda route: held.append(route))
    with served(with_an_open_trial()) as web:
        page.goto(str(web.base_url))
        page.get_by_role("button", name="Pause").click()
        page.get_by_role("button", name="Abort trial 1").click()
        page.locator("#yes").click()
        eventually(lambda: len(posts()) == len(held) == 2)
        act(web, action="pause")
        for route, outcome in zip(held, ("Refused", "Aborted trial 1"), strict=True):
            route.continue_()
            expect(page.locator("#outcome")).to_contain_text(outcome)
        assert "paused already" in told(page)


def test_outage_keeps_typed_text_and_a_locked_page_says_that_it_is_old(page, posts):
    with served(with_an_open_trial(), token="a-token-for-this-test") as web:
        page.goto(str(web.base_url))
        page.evaluate("sessionStorage.setItem('token', 'a-token-for-this-test')")
        page.get_by_text("Propose a configuration").click()
        (field := page.locator("#propose input")).fill("0.3")
        [(version,)] = stored("PRAGMA user_version")
        stored("PRAGMA user_version = 999")
        expect(page.locator("#outage")).to_be_visible()
        expect(field).to_be_hidden()
        stored(f"PRAGMA user_version = {version}")
        expect(page.get_by_role("button", name="Pause")).to_be_visible()
        assert (field.is_visible(), field.input_value()) == (True, "0.3")

        page.evaluate("sessionStorage.setItem('token', 'a-former-token')")
        expect(page.locator("#sign-in")).to_be_visible()
        assert "asks for its token. This page is from" in page.locator("#lost:visible").inner_text()


def test_lists_name_the_axes_that_are_drawn(page, posts):
    tables = {"parameters": dict.fromkeys("xvw", X), "sampling": {"samples": 1}, "rollout": {"steps": [1.0]}}
    adaptor.run(study := listed(search={"strategy": "active"}, limits={"events": 2}, **tables), System())
    with served(study) as web:
        page.goto(str(web.base_url))
        refreshed(page)
        page.get_by_label("Up").select_option("x")
        expect(page.get_by_label("Up")).to_have_value('"v"')
        expect(page.get_by_label("Across")).to_have_value('"x"')
