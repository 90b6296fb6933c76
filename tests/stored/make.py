"""Store a run of today's format, from synthetic data: `python -m tests.stored.make`. Once for each format."""

import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

from casemix.store.database import FORMAT
from casemix.synthetic.demo import write_demo
from casemix.tasks.execution import execute

# With the demo's own settings, these call for most of the tables that a run can hold.
MORE = """
[outcomes.three_years]
alive_days = 1095
better = "higher"
covariates = { numeric = ["age"], categorical = ["stage"] }
where = { cancer = ["breast", "lung", "colorectal"] }
standard = 0.5
[composite]
[bootstrap]
replicates = 20
[subgroups]
treatment = "combined_therapy"
by = "sex"
[ratios]
rule = "shmi"
[monitoring]
outcomes = ["survival"]
baseline_end = 2021-12-31
"""


def unowned(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    archive = Path(__file__).resolve().with_name(f"format-{FORMAT}.tar.xz")
    if archive.exists():
        sys.exit(f"{archive.name} stands for what users have stored, and is never remade.")
    # Without the chart library, which is large and not ours, and with nothing of the machine that made it.
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        mock.patch("casemix.reports.render.chart_library", return_value=""),
        mock.patch("casemix.tasks.finishing.author", return_value={"user": "test", "host": "test"}),
        mock.patch("casemix.tasks.context.Context.study_file", mock.PropertyMock(return_value="study.toml")),
    ):
        study = write_demo(Path(), 12, patients=1500, lines=6000)
        text = study.read_text(encoding="utf-8").replace('["cancer", "stage"]', '["sex"]')
        study.write_text(text.replace("permutations = 199", "permutations = 99") + MORE, encoding="utf-8")
        run = execute(study, Path("out"))
        with tarfile.open(archive, "w:xz") as file:
            file.add(run.folder, f"runs/{run.id}", filter=unowned)
    print(archive.name, "is written.")


if __name__ == "__main__":
    main()
