"""The report in headless Chromium, at 6,000 providers against 600."""

import shutil
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support import SMALL_STUDY, run_study, small_data, write_study

STUDY = SMALL_STUDY + "[bootstrap]\nreplicates = 0\n[targets.high]\nwhere.x1.min = 0\n"


def actions(page, path):
    return {
        "open and draw every chart": lambda: page.goto(path.as_uri()),
        "mark a provider": lambda: page.fill("#provider", "P0300"),
        "sort": lambda: page.get_by_role("button", name="Patients").first.press("Enter"),
        "search": lambda: page.get_by_label("Search").first.fill("P01"),
        "change the target": lambda: page.select_option("#target", "high"),
    }


def main():
    for providers in (600, 6000):
        with tempfile.TemporaryDirectory() as folder:
            run = run_study(write_study(Path(folder), STUDY, small_data(providers=providers)))
            print(f"{providers:,} providers")
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page()
                for name, action in actions(page, run.folder / "report.html").items():
                    began = time.perf_counter()
                    action()
                    page.evaluate("drawing")
                    print(f"  {name}: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    main()
