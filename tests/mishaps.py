"""Run a study again and again, killing it or filling its disk each time: `python -m tests.mishaps STUDY`.

Prints what happened, as JSON. It forks, so that the libraries are loaded once, which a test process with its
many threads cannot safely do.
"""

import json
import os
import resource
import signal
import sys
import traceback
from functools import partial
from pathlib import Path
from unittest import mock

from casemix.common.errors import InputError
from casemix.store.building import Site, unfinished
from casemix.store.runs import list_runs
from casemix.study import load_study
from casemix.system.process import collector_paused
from casemix.tasks.execution import stages_for
from tests.support import run_study


def attempt(study, prepare):
    told = study.with_name("told.txt")
    told.write_text("")
    if not (child := os.fork()):
        try:
            prepare()
            run_study(study)
        except InputError as error:
            told.write_text(str(error))
            os._exit(2)
        except Exception:
            told.write_text(traceback.format_exc())
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    out = study.parent / "out"
    return {
        "status": status,
        "told": told.read_text(),
        "listed": [run.id for run in list_runs(out)],
        "unfinished": len(unfinished(out)),
    }


def kill_at(name):
    """At the worst moment: the stage has written its tables, and nothing has recorded them."""
    keep = Site.keep

    def keep_or_die(site, records):
        if records and records[-1]["name"] == name:
            os.kill(os.getpid(), signal.SIGKILL)
        keep(site, records)

    Site.keep = keep_or_die


def fill_disk(size):
    """Python ignores the signal for this limit, so a write past it fails as it does on a full disk."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def main(study):
    # An earlier run that nothing can be reused from. It also loads the libraries.
    with mock.patch("casemix.store.digests.code_digest", return_value="an earlier version"):
        run_study(study)
    full = [attempt(study, partial(fill_disk, size)) for size in (5_000, 30_000)]
    killed = {
        stage.name: attempt(study, partial(kill_at, stage.name)) for stage in stages_for(load_study(study))
    }
    full.append(attempt(study, partial(fill_disk, 1_500_000)))
    print(json.dumps({"full": full, "killed": killed}))


if __name__ == "__main__":
    with collector_paused():
        main(Path(sys.argv[1]))
