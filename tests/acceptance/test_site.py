"""The manual builds as a site that loads nothing from outside, and can be searched from a folder."""

import re
import subprocess
import sys

import pytest

from tests.acceptance.test_browser import DESKTOP, PHONE, browser, serious_faults  # noqa: F401
from tests.support import ROOT

QUESTIONS = {
    "30-day readmission": "readmission",
    "analyze readmissions": "readmission",
    "what is a best estimate?": "best estimate",
    "standardising": "standardi",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    line = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    built = subprocess.run(line, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert built.returncode == 0, built.stderr
    return folder


def test_every_page_is_built_and_loads_only_its_own_files(site):
    sources = [path.relative_to(ROOT / "docs") for path in (ROOT / "docs").rglob("*.md")]
    for page in (site / path.with_suffix(".html") for path in sources):
        html = page.read_text(encoding="utf-8")
        loaded = re.findall(r'<(?!a\b)\w+ [^>]*\b(?:src|href)="(?!data:)([^"]*)"', html)
        assert loaded and [each for each in loaded if not (page.parent / each).is_file()] == []
        # What GitHub takes for a table or a list, MkDocs may leave as text.
        prose = "\n".join(re.findall(r"<p>(.*?)</p>", html, re.S))
        assert re.findall(r"^(?:\|.*\||- .*|```.*)$", prose, re.M) == [], page.name
    assert not re.search(r"url\(|@import", (site / "manual.css").read_text(encoding="utf-8"))


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_search_works_from_a_folder(site, browser, width):  # noqa: F811
    page, requests, errors = browser.new_page(offline=True, viewport={"width": width, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((site / "validation" / "targeted.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert serious_faults(page) == []

    page.fill("#query", "<b>zebra")
    assert page.inner_text("#found") == "Nothing found"
    for question, subject in QUESTIONS.items():
        page.fill("#query", question)
        assert subject in page.locator("#found a").first.inner_text().lower(), question
    page.fill("#query", "Washout_days")
    page.get_by_role("link", name="The study file: [stays]").click()
    page.wait_for_url("**/study-file.html#stays")
    assert page.inner_text("h3:target") == "[stays]"
    assert errors == [] and [url for url in requests if not url.startswith(("file:", "data:"))] == []
    page.close()
