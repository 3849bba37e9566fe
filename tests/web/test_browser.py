"""The dashboard and the report in a real Chromium."""

from pathlib import Path

import pytest
from playwright.sync_api import expect

import adaptor
from dashboards import LONG_TRIALS, SteadySystem, confirm, listed, refreshed, served, told
from running import running
from systems import COMPLAINTS, System, X, audit, eventually, in_process, journal

pytestmark = pytest.mark.usefixtures("even_draws")
MARKUP = "<b>b</b>&lt;%{x}'\"</script><img src=x>"


def drawn(page):
    expect(page.locator(".plot").first).to_be_visible()
    expect(page.locator(".plot:visible:not(:has(.main-svg))")).to_have_count(0)
    # Plotly takes a kind of plot that it has not loaded for a scatter plot.
    kinds = page.locator(".js-plotly-plot").evaluate_all(
        "plots => plots.flatMap((plot) => plot._fullData.map((trace) => [plot.data[trace.index].type, trace.type]))"
    )
    assert all(wanted == got for wanted, got in kinds)
    return {got for _, got in kinds}


def test_operator_watches_aborts_approves_and_rolls_back(page):
    tables = LONG_TRIALS | {"promotion": {"approval": True, "samples": 200}}
    study, system = listed(0.05, 0.1, watch=True, guardrails=COMPLAINTS, **tables), SteadySystem([0.05])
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
            expect(headline).to_contain_text("A better configuration was promoted")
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
    study, system = listed(0.05, **LONG_TRIALS), SteadySystem([0.05, 0.9])
    with served(study) as web, running(study, system):
        page.goto(str(web.base_url))
        abort = page.get_by_role("button", name="Abort trial 1")
        page.evaluate("closes = 0; document.getElementById('ask').addEventListener('close', () => closes++)")
        abort.click()
        page.keyboard.press("Escape")
        abort.click()
        abort.evaluate("abort => { document.getElementById('no').click(); abort.click(); }")
        eventually(lambda: page.evaluate("closes") == 2)
        assert page.evaluate("window.told") is None
        assert journal(study, "acted") == []
        page.locator("#yes").click()
        expect(page.locator("#trial-1")).to_contain_text("an operator aborted it")
    assert len(journal(study, "acted")) == 1


def test_updates_keep_focus_typed_text_scroll_and_zoom(page):
    study, system = listed(0.5, 0.2, **LONG_TRIALS), SteadySystem([0.2])
    with served(study) as web, running(study, system):
        eventually(lambda: 0.2 in system.xs())
        page.goto(str(web.base_url))
        # From here on, updates change figures and move nothing.
        expect(page.locator("#open-2")).to_contain_text("baseline 0.")
        page.get_by_text("Propose a configuration").click()
        plot = page.locator("#s1-boxes-plot")
        drawn(page)

        def redrawn():
            shown = plot.evaluate("plot => JSON.stringify(plot.data)")
            eventually(lambda: plot.evaluate("plot => JSON.stringify(plot.data)") != shown)

        # The browser's menu swallows the release of a right click.
        plot.hover()
        page.mouse.down(button="right")
        redrawn()
        page.mouse.up(button="right")

        plot.hover(position={"x": 300, "y": 100})
        page.mouse.down()
        box, zoom = plot.bounding_box(), "plot => plot.layout.yaxis.autorange || plot.layout.yaxis.range"
        page.mouse.move(box["x"] + 500, box["y"] + 160, steps=3)
        refreshed(page)
        page.mouse.move(box["x"] + 700, box["y"] + 220, steps=3)
        page.mouse.up()
        eventually(lambda: plot.evaluate(zoom) is not True)
        field = page.locator("#propose input")
        field.evaluate("field => field.focus({preventScroll: true})")
        page.keyboard.type("0.3")
        plot.scroll_into_view_if_needed()
        before = plot.evaluate(zoom), plot.bounding_box()
        redrawn()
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
        expect(jobs).to_have_count(1)
        expect(jobs).to_contain_text(["id = 0.22"])
        with page.expect_download() as download:
            page.get_by_role("link", name="Save report").click()
        assert "An operator asked to drop job" in Path(download.value.path()).read_text()
    assert journal(study, "plan_accepted")[0]["exploitation"] == 0.25


@pytest.mark.parametrize(("strategy", "own_plot"), [("active", "heatmap"), ("grid", "bar")])
def test_users_text_stays_text(page, strategy, own_plot):
    """A sweep has a surface. Only trials that were chosen in advance have the plot that ranks their effects."""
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
        search={"strategy": strategy, "budget": 12},
        sampling={"samples": 20},
    )
    assert adaptor.run(study, system).promoted
    in_process("report", "study.toml")
    with served(study) as web:
        for address in (Path("report.html").absolute().as_uri(), str(web.base_url)):
            page.goto(address)
            expect(page.locator("#s1-surface-plot" if strategy == "active" else "#s1-table")).to_be_visible()
            assert drawn(page) == {"scatter", "box", own_plot}
            assert "scattermap" not in page.evaluate("Object.keys(Plotly.PlotSchema.get().traces)"), "slow to load"
            expect(page.locator("h1")).to_have_text(MARKUP)
            expect(page.locator("#s1-table")).to_contain_text(f"ValueError: {MARKUP}")
            if strategy == "active":
                expect(page.locator("#s1-surface .xtitle, #s1-surface .ytitle").filter(has_text=name)).to_have_count(1)
                expect(page.locator("#s1-surface .cbtitle")).to_have_text(metric)
                expect(
                    page.locator("#s1-surface .xtick, #s1-surface .ytick").filter(has_text=MARKUP[:20])
                ).to_have_count(1)
                page.locator("#s1-surface-plot").evaluate("p => Plotly.Fx.hover(p, [{curveNumber: 2, pointNumber: 0}])")
                expect(page.locator("#s1-surface .hovertext")).to_contain_text(name)
            assert page.locator("img, .plot a, .plot tspan[style*=bold]").count() == 0
        page.get_by_role("button", name="Roll back").click()
        expect(page.locator("#question")).to_contain_text(f"where = {MARKUP}")
        page.locator("#yes").click()
        assert f"Rolled back in where = {MARKUP} to {name} = {MARKUP}" in told(page)
