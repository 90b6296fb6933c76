"""Reports in real headless Chromium, opened from disk."""

import os
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe

from casemix.tasks.publishing import Audience, publication
from tests.reports import ANALYSES, HOSTILE, analysed_data, hostile_study
from tests.support import SMALL_STUDY, ist_study, needs_data, run_study, small_data, small_demo, write_study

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
    const drawn = marks(charts.get(root).view.scenegraph().root);
    const own = drawn.filter((mark) => mark.datum.provider === state.provider);
    return {
        title: root.ariaLabel,
        marks: drawn.length,
        width: parseFloat(root.querySelector("svg, canvas").getAttribute("width")),
        height: parseFloat(root.querySelector("svg, canvas").getAttribute("height")),
        unmarked: own.length > 0 && !own.some((mark) => mark.stroke === "#1b2733"),
        marked: own.length > 0,
    };
})"""

# Each mark of a chart that shows a verdict: its provider, verdict, colour and place in the chart.
MARKS = """(root) => {
    const { view } = charts.get(root);
    const marks = (node) => (node.items ?? []).flatMap((item) =>
        node.marktype === "symbol" ? [item] : marks(item));
    const [left, top] = view.origin().map((each) => each + view.padding().left);
    return marks(view.scenegraph().root)
        .filter((mark) => mark.datum.provider && mark.fill && mark.fill !== "transparent")
        .map(({ datum, fill, x, y }) => ({ ...datum, fill, x: left + x, y: top + y }));
}"""
DESKTOP, PHONE = 1280, 390
PRACTICES = (
    SMALL_STUDY
    + """
[providers]
path = "practices.csv"
id = "id"
name = "name"
within = ["region"]

[small_providers]
min_patients = 40
action = "cluster"
near_exact = ["region"]

[bootstrap]
replicates = 0

[targets.high]
where = { x1 = { min = 0 } }
"""
)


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
    page.on(
        "request",
        lambda request: (
            request.url.startswith((path.parent.as_uri(), "data:")) or trouble.append(request.url)
        ),
    )
    page.goto(path.as_uri())
    yield page
    page.close()
    assert trouble == []


@pytest.fixture(scope="module")
def practices(tmp_path_factory):
    """A run of 44 named practices in two regions, which really differ. Some are pooled."""
    folder, data = (
        tmp_path_factory.mktemp("practices"),
        small_data(providers=44, quality_sd=0.8, event_rate=0.3),
    )
    listed = data[["provider"]].drop_duplicates().sort_values("provider").rename(columns={"provider": "id"})
    listed["region"] = np.resize(["East & <b>", "West"], len(listed))
    listed["name"] = [f"Practice {k}" for k in range(len(listed))]
    listed.to_csv(folder / "practices.csv", index=False)
    return run_study(write_study(folder, PRACTICES, data), report=True)


@pytest.fixture(scope="module", params=[DESKTOP, PHONE])
def window(request, browser, practices):
    with opened(browser, practices.folder / "report.html", request.param) as page:
        yield page


@pytest.fixture
def page(window):
    """The report with nothing chosen. Loading it anew for each test would take much longer."""
    window.evaluate("location.hash = ''")
    return window


def stored(run, table, **equal):
    with run.open() as database:
        return database.read(table, **equal)


def serious_faults(page):
    """What the accessibility checker finds with everything unfolded."""
    page.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = true))")
    found = Axe().run(page).response["violations"]
    return [
        (each["id"], each["nodes"][0]["html"]) for each in found if each["impact"] in ("serious", "critical")
    ]


def drawn(page):
    page.evaluate("drawing")
    found = page.evaluate(CHARTS)
    assert [c["title"] for c in found if not c["marks"] or c["width"] < 200 or c["unmarked"]] == []
    assert [c["title"] for c in found if c["height"] > 1500] == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    return found


def section(page, title):
    return page.locator("section:visible", has=page.locator("h2", has_text=title)).first


def table_of(page, title="Results by provider"):
    return page.locator(f'.table[data-title^="{title}"]:visible')


def printed(page, table):
    """The names and verdicts in a table as it is printed, and all its words."""
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    rows = table.locator("tbody tr").evaluate_all(
        "all => all.map(({ cells }) => [0, 1].map((k) => cells[k].innerText))"
    )
    words = table.inner_text()
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    page.emulate_media(media="screen")
    return dict(rows), words


def marks(page, title):
    page.evaluate("drawing")
    return section(page, title).locator(".chart").first.evaluate(MARKS)


def in_view(locator):
    return -1 < locator.bounding_box()["y"] < 800


def options(page, control):
    return page.locator(f"#{control} option").evaluate_all("all => all.map((option) => option.value)")


def every_view(page):
    for outcome in options(page, "outcome"):
        for target in options(page, "target"):
            for control, value in (("outcome", outcome), ("target", target)):
                page.select_option(f"#{control}", value, force=True)
            yield drawn(page)


def test_the_first_screen_the_funnel_the_caterpillar_and_the_tables_give_one_verdict(page, practices):
    verdicts, _ = printed(page, table_of(page))
    codes = stored(practices, "ranks", target="system")["verdict"]
    assert sorted(verdicts.values()) == sorted(codes.str.replace("_", " ").str.capitalize())
    assert {"Worse", "Perhaps worse", "No clear gap", "Better"} <= set(verdicts.values())
    for title in ("Observed against expected", "Every provider"):
        found = marks(page, title)
        assert {mark["provider"]: mark["verdict"] for mark in found} == verdicts
        colours = {(mark["verdict"], mark["fill"]) for mark in found}
        assert len(colours) == len(dict(colours)) == len(set(dict(colours).values()))
    funnel = section(page, "Observed against expected")
    assert f"average: worse, {(codes == 'worse').sum()};" in funnel.inner_text()
    assert funnel.locator("table").count() == 0

    page.get_by_role("link", name="See the full list").click()
    assert in_view(section(page, "Who stands out, and why"))
    firm = {name: verdict for name, verdict in verdicts.items() if verdict in ("Worse", "Better")}
    assert printed(page, table_of(page, "Providers that stand out"))[0] == firm


def test_the_address_keeps_the_view_through_a_new_target_back_and_a_reload(page, practices):
    def view():
        table = table_of(page)
        return (
            page.input_value("#target"),
            page.locator("section[data-target]:visible").first.get_attribute("data-target"),
            section(page, "One provider").locator(".name").inner_text(),
            table.get_by_label("Search").input_value(),
            table.locator("th[aria-sort=descending]").inner_text(),
        )

    name = table_of(page).locator("td.provider", has_text="Practice").first.inner_text()
    page.fill("#provider", name)
    table_of(page).get_by_label("Search").fill("practice 1")
    for _ in range(2):
        table_of(page).get_by_role("button", name="Against the average").click()
    kept = (f"Provider {name}", "practice 1", "Against the average")
    page.select_option("#target", "high")
    assert view() == ("high", "high", *kept)

    page.goto("data:text/html,Elsewhere")
    page.go_back()
    assert view() == ("high", "high", *kept)
    page.reload()
    assert view() == ("high", "high", *kept)
    page.go_back()
    assert view() == ("system", "system", *kept)

    page.evaluate("location.hash = 'target=gone&group=gone&section=Methods&sort.Results+by+provider=gone'")
    section(page, "Methods").get_by_text("This paragraph is written").wait_for()
    assert (page.input_value("#target"), page.input_value("#group")) == ("system", "")


def test_a_provider_is_found_by_name_or_id_even_if_pooled_and_an_unknown_one_is_named(page, practices):
    names = stored(practices, "provider_names").set_index("provider")["name"]
    cluster, member = stored(practices, "clusters")[["provider", "member"]].iloc[0]
    alone = next(each for each in stored(practices, "ranks")["provider"] if each in names)
    card = section(page, "One provider").locator(".name")
    for id, marked in ((alone, f"{names[alone]} ({alone})"), (member, cluster)):
        for typed in (f" {names[id].upper()}", id):
            page.fill("#provider", typed)
            assert card.inner_text() == f"Provider {marked}"
    assert f"pooled in {cluster}" in page.inner_text("#found")
    table_of(page).get_by_label("Search").fill(member)
    assert table_of(page).locator("td.provider").all_inner_texts() == [cluster]

    for typed, said in (
        ("<b>Nowhere", "No provider in this report matches “<b>Nowhere”"),
        ("prac", "44 providers"),
    ):
        page.fill("#provider", typed)
        assert said in page.inner_text("#found") and card.count() == 0


def test_a_table_sorts_verdicts_by_severity_keeps_the_focus_and_prints_what_it_omits(page):
    table = table_of(page)
    table.get_by_role("button", name="Against the average").click()
    verdicts, words = printed(page, table)
    order = ["Worse", "Perhaps worse", "No clear gap", "Perhaps better", "Better"]
    assert list(verdicts.values()) == sorted(verdicts.values(), key=order.index) and "rows:" not in words

    table.get_by_role("button", name="Next").focus()
    for _ in range(6):
        page.keyboard.press("Enter")
    assert table.get_by_role("status").inner_text().endswith(f" to {len(verdicts)} of {len(verdicts)}")
    assert page.evaluate("document.activeElement.textContent") == "Next"

    table.get_by_label("Search").fill("perhaps")
    found, words = printed(page, table)
    assert f"{len(found)} of {len(verdicts)} rows: only those that match “perhaps”." in words


def test_narrowing_to_a_group_leaves_its_providers_and_says_so(page, practices):
    everyone = len(marks(page, "Observed against expected"))
    east = stored(practices, "members", group="East & <b>")["provider"].nunique()
    page.select_option("#group", "region: East & <b>")
    verdicts, words = printed(page, table_of(page))
    assert f"{east} of {everyone} rows: only region: East & <b>." in words
    assert {mark["provider"] for mark in marks(page, "Observed against expected")} == set(verdicts)
    assert "only the providers in region: East & <b>" in page.inner_text("#narrowed")
    page.fill("#provider", "Practice 1")
    assert "is not in region: East" in page.inner_text("#found")
    page.go_back()
    assert len(marks(page, "Observed against expected")) == everyone and page.is_hidden("#narrowed")


def test_a_clicked_mark_stays_under_the_pointer(page):
    mark = max(marks(page, "Observed against expected"), key=lambda each: each["value"])
    funnel = section(page, "Observed against expected").locator("figure").first
    chart = funnel.locator(".chart")
    # With the provider's empty card in sight above it, a browser keeps that still instead.
    chart.evaluate("(root) => root.scrollIntoView({ block: 'end' })")
    before = chart.bounding_box()
    page.mouse.click(before["x"] + mark["x"], before["y"] + mark["y"])
    drawn(page)
    assert chart.bounding_box()["y"] == pytest.approx(before["y"], abs=2)
    funnel.get_by_role("link", name="See its details").click()
    card = section(page, "One provider").locator(".name")
    assert card.inner_text() == f"Provider {mark['provider']}" and in_view(card)


def test_action_comes_first_checks_fold_away_and_nothing_is_cut_off_or_inaccessible(page):
    page.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = false))")
    assert page.locator("h2:visible").all_inner_texts()[:2] == ["What was found", "Who stands out, and why"]
    model = section(page, "The risk model")
    assert model.locator(".chart").is_hidden()
    page.locator("#contents").get_by_role("link", name="The risk model").click()
    assert model.locator(".chart svg").is_visible() and in_view(model.locator("h2"))

    page.fill("#provider", "Practice 3")
    assert serious_faults(page) == []
    cut = "all => all.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.ariaLabel)"
    assert page.locator(".scroll:visible").evaluate_all(cut) == []
    drawn(page)


@needs_data
@pytest.mark.long
def test_the_ist_report_and_its_controls(browser, tmp_path):
    run = run_study(ist_study(tmp_path, "[targets.oldest]\nwhere = { AGE = { min = 90 } }\n"), report=True)
    with opened(browser, run.folder / "report.html") as page:
        assert len(drawn(page)) >= 3
        assert "15,944 patients, 188 providers" in page.locator(".answers").first.inner_text()
        assert in_view(page.get_by_role("link", name="See the full list"))

        table = table_of(page)
        for _ in range(2):
            table.get_by_role("button", name="Patients").press("Enter")
        assert table.locator("tbody td").nth(2).inner_text() == "524"
        table.get_by_role("button", name="Next").click()
        assert table.get_by_role("status").inner_text() == "21 to 40 of 188"
        ranks = table.locator("tbody td:nth-child(6)").all_inner_texts()
        assert len(ranks) == 20 and all(re.fullmatch(r"\d+ \(\d+ to \d+\)", rank) for rank in ranks)
        table.get_by_label("Search").first.fill("535")
        table.get_by_role("button", name="535").press("Enter")
        card = section(page, "One provider").inner_text()
        assert all(part in card for part in ("Provider 535", "8.3%", "−3.8%", "outside 0% to 100%", "AGE"))
        assert sum(chart["marked"] for chart in drawn(page)) >= 3

        page.select_option("#target", "oldest")
        table.get_by_label("Search").fill("")
        served = stored(run, "ranks", target="oldest").query("tested > 0")
        assert len(served) < 188 and table.get_by_role("status").inner_text().endswith(f" of {len(served)}")
        table.get_by_label("Show extrapolated results").first.check()
        assert table.get_by_role("status").inner_text().endswith("188")
        drawn(page)


@pytest.mark.long
def test_the_demo_in_every_view_on_a_phone_and_in_public(browser, tmp_path):
    run = run_study(small_demo(tmp_path), report=True)
    with opened(browser, run.folder / "report.html", PHONE) as page:
        page.fill("#provider", page.locator("td.provider:visible").first.inner_text())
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


@pytest.mark.long
def test_every_analysis_and_the_trend_are_drawn(browser, tmp_path):
    text = ANALYSES.replace("[covariates]", 'period_date = "day"\n[covariates]')
    study = write_study(tmp_path, text, analysed_data().assign(day=lambda d: 20210101 + d.index % 2 * 10_000))
    with opened(
        browser,
        [run_study(study, period=year, report=True) for year in ("2021", "2022")][1].folder / "report.html",
    ) as page:
        page.fill("#provider", "P0002")
        titles = " ".join(chart["title"] for chart in drawn(page))
    expected = ["one fixed target", "against chance", "What explains", "each subgroup", "indirect against"]
    assert [part for part in expected if part not in titles] == []


def test_names_stay_text(browser, tmp_path):
    with opened(browser, run_study(hostile_study(tmp_path), report=True).folder / "report.html") as page:
        assert page.title() == "</title><b>Łódź"
        assert set(HOSTILE) <= set(section(page, "Every provider").locator("td.provider").all_inner_texts())
        for name in HOSTILE:
            page.fill("#provider", name)
            assert section(page, "One provider").locator(".name").inner_text() == f"Provider {name}"
        assert len(list(every_view(page))) == 4
        assert page.locator("b").count() == 0
        assert "c1=</script><b>" in section(page, "comparable").locator("svg").text_content()
