"""The report in headless Chromium, at 6,000 providers or 20 outcomes against 600 providers and one."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from tests.support import SMALL_STUDY, run_study, small_data, write_study

STUDY = SMALL_STUDY + "[bootstrap]\nreplicates = 0\n[targets.high]\nwhere.x1.min = 0\n"


def study_of(folder, providers, outcomes):
    data, text, rng = small_data(providers=providers), STUDY, np.random.default_rng(1)
    for k in range(1, outcomes):
        data[f"y{k}"] = data["y"].where(rng.random(len(data)) < 0.7, rng.permutation(data["y"]))
        text += f'[outcomes.y{k}]\ncolumn = "y{k}"\nbetter = "lower"\n'
    return write_study(folder, text, data)


def actions(page, path):
    return {
        "open and draw every chart": lambda: page.goto(path.as_uri()),
        "mark a provider": lambda: page.fill("#provider", "P0300"),
        "sort": lambda: page.locator("th button:visible", has_text="Likely rank").first.press("Enter"),
        "search": lambda: page.locator(".tools input:visible").first.fill("P01"),
        "change the target": lambda: page.select_option("#target", "high"),
    }


def timed(path):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        # The page's own processor time, which other programs barely disturb.
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        spent = 0.0
        for name, action in actions(page, path).items():
            began, before = time.perf_counter(), spent
            action()
            page.evaluate("drawing")
            seconds = time.perf_counter() - began
            metrics = session.send("Performance.getMetrics")["metrics"]
            spent = next(each["value"] for each in metrics if each["name"] == "TaskDuration")
            print(f"  {name}: {seconds:.2f} s, of which the page worked for {spent - before:.2f} s")


def main():
    for providers, outcomes in ((600, 1), (6000, 1), (600, 20)):
        with tempfile.TemporaryDirectory() as folder:
            path = run_study(study_of(Path(folder), providers, outcomes), report=True).folder / "report.html"
            print(f"{providers:,} providers, outcomes: {outcomes}, {path.stat().st_size / 1e6:.1f} MB")
            timed(path)


if __name__ == "__main__":
    main()
