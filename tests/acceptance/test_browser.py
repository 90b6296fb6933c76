"""Reports in real headless Chromium, opened from disk."""

import os
import re
import shutil
from contextlib import contextmanager

import pytest

from casemix.tasks.publishing import Audience, publication
from tests.reports import ANALYSES, HOSTILE, analysed_data, hostile_study
from tests.support import ist_study, needs_data, run_study, small_demo, write_study

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# Each visible chart's number of marks, and whether it shows providers and has a ring on the chosen one.
CHARTS = """() => visible("[data-chart]").map((root) => {
    const marks = (node) => (node.items ?? []).flatMap((item) =>
        node.role === "mark" && node.marktype !== "group" ? [item] : marks(item));
    const drawn = marks(charts.get(root).scenegraph().root);
    const own = drawn.filter((mark) => mark.datum.provider === state.provider);
    return {
        title: root.ariaLabel,
        marks: drawn.length,
        width: root.querySelector("svg, canvas").getBoundingClientRect().width,
        height: root.getBoundingClientRect().height,
        unmarked: own.length > 0 && !own.some((mark) => mark.stroke === "#1b2733"),
        marked: own.length > 0,
    };
})"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        (pytest.fail if os.environ.get("CASEMIX_REQUIRE_BROWSER") else pytest.skip)("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def opened(browser, path, width=1280):
    page, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("console", lambda message: message.type in ("error", "warning") and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert trouble == []


def drawn(page):
    page.evaluate("drawing")
    found = page.evaluate(CHARTS)
    assert [c["title"] for c in found if not c["marks"] or c["width"] < 200 or c["unmarked"]] == []
    assert [c["title"] for c in found if c["height"] > 1500] == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    return found


def section(page, title):
    return page.locator("section:visible", has=page.locator("h2", has_text=title)).first


def options(page, control):
    return page.locator(f"#{control} option").evaluate_all("all => all.map((option) => option.value)")


def every_view(page):
    for outcome in options(page, "outcome"):
        for target in options(page, "target"):
            for control, value in (("outcome", outcome), ("target", target)):
                page.select_option(f"#{control}", value, force=True)
            yield drawn(page)


@needs_data
def test_the_ist_report_and_its_controls(browser, tmp_path):
    run = run_study(ist_study(tmp_path, "[targets.oldest]\nwhere = { AGE = { min = 90 } }\n"))
    with opened(browser, run.folder / "report.html") as page:
        assert len(drawn(page)) >= 3
        answers = page.locator(".answers").first
        assert "15,944 patients, 188 providers" in answers.inner_text()
        assert answers.bounding_box()["y"] + answers.bounding_box()["height"] < 800

        table = section(page, "Every provider")
        for _ in range(2):
            table.get_by_role("button", name="Patients").press("Enter")
        assert table.locator("tbody td").nth(1).inner_text() == "524"
        table.get_by_role("button", name="Next").click()
        assert table.get_by_role("status").inner_text() == "21 to 40 of 188"
        ranks = table.locator("tbody td.count:last-child").all_inner_texts()
        assert len(ranks) == 20 and all(re.fullmatch(r"\d+ \(\d+ to \d+\)", rank) for rank in ranks)
        table.get_by_label("Search").first.fill("535")
        table.get_by_role("button", name="535").press("Enter")
        card = section(page, "One provider").inner_text()
        assert all(part in card for part in ("Provider 535", "8.3%", "−3.8%", "outside 0% to 100%", "AGE"))
        assert sum(chart["marked"] for chart in drawn(page)) >= 3

        page.select_option("#target", "oldest")
        table = section(page, "Patients like these")
        with run.open() as database:
            served = database.read("ranks").query("target == 'oldest' and tested > 0")
        assert len(served) < 188 and table.get_by_role("status").inner_text().endswith(f" of {len(served)}")
        table.get_by_label("Show extrapolated results").first.check()
        assert table.get_by_role("status").inner_text().endswith("188")
        drawn(page)


def test_the_demo_in_every_view_on_a_phone_and_in_public(browser, tmp_path):
    run = run_study(small_demo(tmp_path))
    with opened(browser, run.folder / "report.html", width=390) as page:
        page.fill("#provider", page.locator("td.provider").first.inner_text())
        views = list(every_view(page))
        assert len(views) > 2 and all(views) and len(views[0]) >= 5
    with publication(tmp_path / "out", None, Audience(public=True)) as source:
        public = source.report(None)
    with opened(browser, public) as page:
        assert "Public version" in page.locator(".banner").inner_text() and any(list(every_view(page)))
    with publication(tmp_path / "out", None, Audience()) as source:
        sheet = source.sheets(None, None)[0]
    with opened(browser, sheet) as page:
        assert 1 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 2


def test_every_analysis_and_the_trend_are_drawn(browser, tmp_path):
    text = ANALYSES.replace("[covariates]", 'period_date = "day"\n[covariates]')
    study = write_study(tmp_path, text, analysed_data().assign(day=lambda d: 20210101 + d.index % 2 * 10_000))
    with opened(
        browser, [run_study(study, period=year) for year in ("2021", "2022")][1].folder / "report.html"
    ) as page:
        page.fill("#provider", "P0002")
        titles = " ".join(chart["title"] for chart in drawn(page))
    expected = ["one fixed target", "against chance", "What explains", "each subgroup", "indirect against"]
    assert [part for part in expected if part not in titles] == []


def test_names_stay_text(browser, tmp_path):
    with opened(browser, run_study(hostile_study(tmp_path)).folder / "report.html") as page:
        assert page.title() == "</title><b>Łódź"
        assert set(HOSTILE) <= set(section(page, "Every provider").locator("td.provider").all_inner_texts())
        for name in HOSTILE:
            page.fill("#provider", name)
            assert section(page, "One provider").locator(".name").inner_text() == f"Provider {name}"
        assert len(list(every_view(page))) == 4
        assert page.locator("b").count() == 0
        assert "c1=</script><b>" in section(page, "comparable").locator("svg").text_content()
