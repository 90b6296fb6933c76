"""Reading a report as an outsider would, from its text alone."""

import html
import json
import re

import numpy as np
import pandas as pd

from casemix.reports.render import render_report
from casemix.reports.results import Results
from tests.support import SMALL_STUDY, small_data, write_study

HOSTILE = [
    "</script><b>",
    "=1+1",
    "../x",
    "O'Brien",
    "Łódź",
    "007",
    '"); alert(1); ("',
    "{{ 7*7 }}",
    "__proto__",
]


def embedded(page):
    return json.loads(re.search(r'<script type="application/json" id="data">(.*?)</script>', page, re.S)[1])


def unpacked(column):
    return (
        column
        if isinstance(column, list)
        else [None if c < 0 else column["levels"][c] for c in column["codes"]]
    )


def chart_frames(page):
    data = embedded(page)
    return [
        pd.DataFrame({name: unpacked(data["columns"][k]) for name, k in frame.items()})
        for item in data["items"]
        for frame in item.get("data", {}).values()
    ]


def visible_text(page):
    return html.unescape(re.sub(r"<(script|style)\b.*?</\1>|<[^>]+>", " ", page, flags=re.S))


def all_text(page):
    """The words on the page and in its data."""
    cells = [
        cell for column in embedded(page)["columns"] for cell in unpacked(column) if isinstance(cell, str)
    ]
    return "\n".join([visible_text(page), *cells, json.dumps(embedded(page)["items"], ensure_ascii=False)])


def hostile_study(folder):
    """Twelve providers and one too small, with text that could be taken for code wherever text can go."""
    data = small_data(median_size=120, levels=(3,), case_mix_sd=0.5)
    data["provider"] = data["provider"].replace(dict(zip(data["provider"].unique(), HOSTILE, strict=False)))
    data["c1"] = data["c1"].replace({"a": "=1+1", "b": "</script><b>"})
    data["days"] = data["x1"] * 3 + data["y"] + np.random.default_rng(1).normal(20, 2, len(data))
    data.loc[len(data) - 3 :, "provider"] = "tiny"
    text = 'title = "</title><b>Łódź"\n' + SMALL_STUDY
    text += """
[outcomes."</script>'days"]
column = "days"

[targets."<b>high"]
label = "High </option><b>x1"
where = { x1 = { min = 1.6 } }
"""
    return write_study(folder, text, data)


ANALYSES = (
    SMALL_STUDY
    + """
[providers]
numeric = ["beds"]

[estimation]
compare = ["indirect"]
penalty_curve = true

[variation]
permutations = 99

[decomposition]
group = "sex"
draws = 20

[subgroups]
treatment = "drug"
by = "sex"
compare = ["cbps"]
"""
)


def analysed_data():
    """For `ANALYSES`. No provider has a small count."""
    data, rng = small_data(providers=8, median_size=260, event_rate=0.4), np.random.default_rng(2)
    beds = data.groupby("provider")["y"].transform("size")
    return data.assign(sex=rng.choice(["f", "m"], len(data)), drug=rng.integers(2, size=len(data)), beds=beds)


def report_of(run):
    with run.open() as database:
        return render_report(Results.of_run(run, database))
