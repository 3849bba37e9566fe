"""The dashboard and the report in a real Chromium."""

import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import adaptor
from dashboards import served
from running import SlowSystem, listed, running
from systems import COMPLAINTS, System, X, audit, eventually, in_process, journal

expect.set_options(timeout=60_000)
MARKUP = "<b>b</b>&lt;%{x}'\"</script><img src=x>"


@pytest.fixture(scope="module")
def browser():
    """Of the module, since Playwright holds the thread's event loop while it is up."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on the PATH; on Debian: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """It fails a test in which a script breaks, the content policy is breached, or another host is asked."""
    faults = []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on(
            "request", lambda it: re.match(r"(http://127\.0\.0\.1:|file:|data:|blob:)", it.url) or faults.append(it)
        )
        yield page
    assert faults == []


def confirm(page, button, outcome):
    page.get_by_role("button", name=button).first.click()
    page.locator("#yes").click()
    expect(page.get_by_role("status")).to_contain_text(outcome)


def drawn(page):
    expect(page.locator(".plot").first).to_be_visible()
    expect(page.locator(".plot:visible:not(:has(.main-svg))")).to_have_count(0)


def test_operator_watches_aborts_approves_and_rolls_back(page):
    study = listed(0.05, 0.1, watch=True, guardrails=COMPLAINTS, promotion={"approval": True}, limits={"seconds": 240})
    system = SlowSystem([0.05], complaints=lambda _: 0.01)
    headline = page.locator("#answer h2")
    with served(study) as web:
        page.goto(str(web.base_url))
        expect(headline).to_contain_text("has not run yet")
        with running(study, system):
            card = page.locator("#open-1")
            expect(card).to_contain_text("x = 0.05")
            expect(card.locator(".count")).not_to_have_text(card.locator(".count").inner_text())

            # From the keyboard. The question's first answer is no.
            page.get_by_role("button", name="Abort trial 1").press("Enter")
            expect(page.get_by_role("button", name="Cancel")).to_be_focused()
            page.keyboard.press("Enter")
            expect(page.get_by_role("button", name="Abort trial 1")).to_be_focused()
            assert journal(study, "acted") == []
            system.slow.add(0.9)
            for key in ("Enter", "Tab", "Enter"):
                page.keyboard.press(key)
            expect(page.locator("#trial-1")).to_contain_text("an operator aborted it")
            system.slow.clear()
            eventually(lambda: journal(study, "approval_asked"))
            system.slow |= {0.1, 0.9}

            expect(headline).to_contain_text("waits for approval")
            confirm(page, "Approve", "Promoted")
            expect(headline).to_contain_text("A better configuration is in force")
            eventually(lambda: system.xs()[-3:] == [0.1] * 3)

            confirm(page, "Roll back", "Rolled back to x = 0.9")
            expect(headline).to_contain_text("was rolled back")
            eventually(lambda: system.xs()[-3:] == [0.9] * 3)
        expect(page.locator("#alerts")).to_contain_text("The run is down")
    expect(page.locator("#lost")).to_contain_text("does not answer")
    assert [entry["action"]["action"] for entry in journal(study, "acted")] == ["abort", "approve", "rollback"]
    assert audit(study).ok


def test_answer_belongs_to_the_question_on_screen(page):
    """A dialog's close event comes late: on a busy machine, after the next question has opened."""
    study, system = listed(0.05), SlowSystem([0.05, 0.9])
    with served(study) as web, running(study, system):
        page.goto(str(web.base_url))
        abort = page.get_by_role("button", name="Abort trial 1")
        abort.click()
        page.keyboard.press("Escape")
        abort.click()
        abort.evaluate("""abort => new Promise((closed) => {
            document.getElementById("ask").addEventListener("close", () => setTimeout(closed, 100));
            document.getElementById("no").click();
            abort.click();
        })""")
        assert journal(study, "acted") == []
        page.locator("#yes").click()
        expect(page.locator("#trial-1")).to_contain_text("an operator aborted it")
    assert len(journal(study, "acted")) == 1


def test_updates_keep_focus_typed_text_scroll_and_zoom(page):
    study, system = listed(0.5, 0.2, sampling={"samples": 1000}), SlowSystem([0.2])
    with served(study) as web, running(study, system):
        eventually(lambda: 0.2 in system.xs())
        page.goto(str(web.base_url))
        page.get_by_text("Propose a configuration").click()
        plot = page.locator("#s1-boxes-plot")
        plot.scroll_into_view_if_needed()
        drawn(page)
        box, zoom = plot.bounding_box(), "plot => plot.layout.yaxis.autorange || plot.layout.yaxis.range"
        page.mouse.move(box["x"] + 300, box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 700, box["y"] + 220, steps=3)
        page.mouse.up()
        field = page.locator("#propose input")
        field.evaluate("field => field.focus({preventScroll: true})")
        page.keyboard.type("0.3")
        plot.scroll_into_view_if_needed()
        before = plot.evaluate(zoom), plot.bounding_box()
        assert before[0] is not True

        shown = plot.evaluate("plot => JSON.stringify(plot.data)")
        eventually(lambda: plot.evaluate("plot => JSON.stringify(plot.data)") != shown)
        assert (plot.evaluate(zoom), plot.bounding_box()) == before
        expect(field).to_be_focused()
        expect(field).to_have_value("0.3")


def test_sweep_is_steered_on_a_narrow_screen_behind_a_token(page):
    search = {"strategy": "grasp", "budget": 40, "warn_after": 0.3}
    tables = {"parameters": {"x": X, "id": X}, "sampling": {"samples": 1}, "rollout": {"steps": [1.0]}}
    adaptor.run(study := listed(search=search, limits={"events": 25}, **tables), System())
    page.set_viewport_size({"width": 360, "height": 740})
    with served(study, token="a-token-for-this-test") as web:
        page.goto(str(web.base_url))
        for token, answer in (("wrong", "#wrong-token"), ("a-token-for-this-test", "#forecast")):
            page.get_by_label("The token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator(answer)).to_be_visible()
        drawn(page)
        assert page.evaluate("document.documentElement.scrollWidth") == 360

        page.get_by_label("Exploitation").fill("0.25")
        confirm(page, "Accept the plan", "The plan is in force")
        page.get_by_text("Propose a configuration").click()
        for value, outcome in (
            ("0.11", "in the queue"),
            ("0.11", "Refused: It is pending already"),
            ("0.22", "in the queue"),
        ):
            page.locator("#propose input").last.fill(value)
            confirm(page, "Propose", outcome)
        jobs = page.locator("#queue li")
        expect(jobs).to_contain_text(["id = 0.22", "id = 0.11"])
        page.get_by_role("button", name="Run next").click()
        expect(jobs).to_contain_text(["id = 0.11", "id = 0.22"])
        confirm(page, "Drop job", "Dropped")
        expect(jobs).to_contain_text(["id = 0.22"])
        with page.expect_download() as download:
            page.get_by_role("link", name="Save report").click()
        assert "An operator asked to drop job" in Path(download.value.path()).read_text()
    assert journal(study, "plan_accepted")[0]["exploitation"] == 0.25


def test_users_text_stays_text(page):
    name, metric, noise = f"p{MARKUP}", f"m{MARKUP}", System()
    choice = {"type": "choice", "values": [MARKUP, "good", "broken"], "baseline": MARKUP}

    def system(configuration):
        if configuration[name] == "broken":
            raise ValueError(MARKUP)
        return {metric: noise(configuration)["y"] - (configuration[name] == "good"), "where": MARKUP}

    study = listed(
        name=MARKUP,
        parameters={name: choice, "x": X},
        objective={"metric": metric},
        guardrails=[{"metric": metric, "above": 5, "limit": 0.5}],
        situation={"where": {}},
        search={"strategy": "active", "budget": 12},
        sampling={"samples": 20},
    )
    assert adaptor.run(study, system).promoted
    in_process("report", "study.toml")
    with served(study) as web:
        for address in (Path("report.html").absolute().as_uri(), str(web.base_url)):
            page.goto(address)
            expect(page.locator("#s1-surface-plot")).to_be_visible()
            drawn(page)
            expect(page.locator("h1")).to_have_text(MARKUP)
            expect(page.locator("#s1-table")).to_contain_text(f"ValueError: {MARKUP}")
            expect(page.locator("#s1-surface .xtitle, #s1-surface .ytitle").filter(has_text=name)).to_have_count(1)
            expect(page.locator("#s1-surface .cbtitle")).to_have_text(metric)
            expect(page.locator("#s1-surface .xtick, #s1-surface .ytick").filter(has_text=MARKUP[:20])).to_have_count(1)
            page.locator("#s1-surface-plot").evaluate("p => Plotly.Fx.hover(p, [{curveNumber: 2, pointNumber: 0}])")
            expect(page.locator("#s1-surface .hovertext")).to_contain_text(name)
            assert page.locator("img, .plot a, .plot tspan[style*=bold]").count() == 0
        page.get_by_role("button", name="Roll back").click()
        expect(page.locator("#question")).to_contain_text(f"where = {MARKUP}")
        page.locator("#yes").click()
        expect(page.get_by_role("status")).to_contain_text(f"Rolled back in where = {MARKUP} to {name} = {MARKUP}")
