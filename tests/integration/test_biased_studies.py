"""Studies in which equal providers would look different, from their files to their flags."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import casemix
from casemix.methods.decomposition.analysis import unsuitable
from casemix.reports.feedback import Sheets
from casemix.reports.results import Results
from casemix.store.database import Database
from casemix.study import Study
from casemix.study.cohort import RULES
from casemix.synthetic.demo import write_demo
from casemix.synthetic.designs import biases as design
from casemix.synthetic.designs.plan import Plan
from casemix.tasks.analyses import analyses
from casemix.tasks.audit.changes import changes
from casemix.tasks.context import Context
from casemix.tasks.decomposition import decompose
from casemix.tasks.execution import check
from casemix.tasks.intake import biases, cohort, link, read
from casemix.tasks.stored_patients import analysed
from tests.reports import report_of, visible_text
from tests.support import SMALL_STUDY, checked, ist_study, needs_data, run_study, small_data, write_study

DAY = np.datetime64("2021-01-01")
PATIENTS = '[patients]\npath = "patients.csv"\nid = "id"\nindex_date = "dx"\n'
DEATHS = 'death_date = "death"\n'
CLAIMS = '[claims]\npath = "claims.csv"\npatient = "id"\nprovider = "practice"\ndate = "day"\n'
ALIVE = f'{DEATHS}follow_up_end = 2030-01-01\n[outcomes.result]\nalive_days = 365\nbetter = "higher"\n'
DIED = '[outcomes.result]\ncolumn = "died"\nbetter = "lower"\n'


def practices(first_visits, size=500, hazards=1.0, seed=0):
    """Practices A, B, C and so on, which first see patients on these days."""
    rng, n = np.random.default_rng(seed), size * len(first_visits)
    lived = (rng.exponential(450, (size, len(first_visits))) / hazards).ravel().astype(int)
    practice, day = np.resize(list("ABCDEF"[: len(first_visits)]), n), np.resize(first_visits, n)
    patients = pd.DataFrame({"id": range(n), "dx": DAY, "death": DAY + lived, "died": 1 * (lived <= 500)})
    claims = pd.DataFrame({"id": range(n), "practice": practice, "day": DAY + day})[day <= lived]
    return {"patients": patients.assign(site=practice, lived=lived.clip(max=500)), "claims": claims}


def outcome_of(folder, text, files):
    """The flags with no guard and as run, and the warnings."""
    for name, frame in files.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    with Database.create(None) as database:
        context = Context(Study.checked(tomllib.loads(text)), folder, database)
        for stage in (read.STAGE, link.STAGE, cohort.STAGE, biases.STAGE):
            stage.run(context)
        (plain,) = analyses(context, stored=())
        both = (
            each.flags.set_index("provider")["flag"]
            for each in (plain, plain.varied(bias_checks=biases.bias_checks(context, "result")))
        )
        warnings = database.read("notes", stage="biases", warning=True)["text"]
        return *(dict(flags[flags != ""]) for flags in both), " ".join(warnings)


@pytest.fixture(scope="module")
def immortal(tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("immortal"), practices([5, 5, 150])
    files["claims"].to_csv(folder / "claims.csv", index=False)
    return run_study(write_study(folder, PATIENTS + ALIVE + CLAIMS, files["patients"]))


def test_a_practice_that_sees_patients_late_is_not_flagged_and_the_first_screen_says_why(immortal):
    with immortal.open() as database:
        ranks, timing, raw = (database.read(name) for name in ("ranks", "immortal_time", "estimates"))
    assert not any(ranks["flag"]) and not any(ranks["signal"]) and "landmark" in ranks["withheld"][2]
    np.testing.assert_allclose(timing["equal_care"], raw["raw"], atol=0.04)
    page = visible_text(report_of(immortal))
    assert "Set landmark_days = 180" in page.partition("What was found")[2].rpartition("Could the data")[0]
    assert "Yes, and it matters" in page


@pytest.mark.parametrize(
    ("days", "outcome", "window", "landmark"),
    [
        ([5, 5, 150], ALIVE, [0, 180], 180),
        ([-10, -10, -300], ALIVE + 'after = "first_visit"\n', [-365, -1], 0),
        ([5, 5, 150], DEATHS + DIED, [0, 160], 160),
        ([5, 5, 150], f'{DEATHS}{DIED}time = "lived"\nhorizon = 300\n', [0, 160], 160),
    ],
)
def test_the_landmark_that_the_warning_names_makes_equal_practices_alike(
    days, outcome, window, landmark, tmp_path
):
    text, files = f"{PATIENTS}{outcome}{CLAIMS}[attribution]\nwindow_days = {window}\n", practices(days)
    unguarded, flags, warnings = outcome_of(tmp_path, text, files)
    assert unguarded["C"] == "better" and not flags and f"landmark_days = {landmark} " in warnings
    assert outcome_of(tmp_path, f"{text}landmark_days = {landmark}", files) == ({}, {}, "")


def test_with_no_dates_of_death_a_late_practice_is_still_not_flagged(tmp_path):
    unguarded, flags, warnings = outcome_of(tmp_path, PATIENTS + DIED + CLAIMS, practices([5, 5, 150]))
    assert unguarded["C"] == "better" and not flags and "and name patients.death_date" in warnings


@pytest.mark.parametrize("days", [[3, 3, 3, 3, 3, 3], [3, 3, 3, 3, 3, 150]])
def test_a_practice_that_is_truly_worse_keeps_its_flag(days, tmp_path):
    files = practices(days, hazards=np.array([1.8, 1, 1, 1, 1, 1]))
    _, flags, warnings = outcome_of(tmp_path, PATIENTS + ALIVE + CLAIMS, files)
    assert flags["A"] == "worse" and "F" not in flags and ("Immortal time" in warnings) == (days[-1] > 3)


def test_the_landmark_starts_the_clock_drops_the_dead_and_ends_the_window(tmp_path):
    lived = np.array([99, 100, 101, 465, 466, 900])
    patients = pd.DataFrame({"id": range(6), "dx": DAY, "death": DAY + lived})
    visits = [(k, "A", DAY + 9) for k in range(6)] + [(5, "B", DAY + day) for day in (101, 102)]
    text = f'{PATIENTS}{ALIVE}{CLAIMS}[attribution]\nlandmark_days = 100\n[small_providers]\naction = "keep"'
    table = checked(
        tmp_path, text, patients=patients, claims=pd.DataFrame(visits, columns=["id", "practice", "day"])
    )
    assert list(table("exclusions")["reason"]) == ["died by the landmark"] * 2
    assert list(table("patients")["outcome.result"][2:]) == [0, 0, 1, 1] and set(
        table("cohort")["provider"]
    ) == {"A"}
    assert table("notes", warning=True)["text"].str.contains("Visits after day 100 are not counted").any()


@pytest.mark.parametrize("rule", RULES)
def test_spells_are_the_attribution_of_a_window_that_ends_on_each_day(rule, tmp_path):
    from tests.generative.test_attribution import (
        CLAIMS,
        FIRST,
        LAST,
        PROVIDERS,
        STUDY,
        index_day,
        naive,
        registry,
    )

    rng, owners = np.random.default_rng(0), np.repeat(np.arange(60), 6)
    lines = pd.DataFrame({"id": [f"0{k}" for k in owners], "code": "99213"}).assign(
        provider=rng.choice(PROVIDERS[:3], len(owners)),
        offset=rng.integers(FIRST, LAST + 1, len(owners)),
        cost=rng.choice(["0.1", "0.2"], len(owners)),
        day=lambda d: [index_day(int(k + offset)) for k, offset in zip(owners, d["offset"], strict=True)],
    )
    table = checked(
        tmp_path, STUDY.format(more=f'{CLAIMS}rule = "{rule}"'), patients=registry(60), claims=lines
    )
    spells = table("attribution_spells").merge(table("patients")[["row", "patient"]]).fillna({"left": 99})
    for day in range(FIRST, LAST + 1):
        so_far = {patient: naive(rows, rule) for patient, rows in lines[lines["offset"] <= day].groupby("id")}
        open_then = spells[(spells["joined"] <= day) & (day < spells["left"])]
        assert dict(zip(open_then["patient"], open_then["provider"], strict=True)) == {
            patient: found[0] for patient, found in so_far.items() if found
        }


def test_enrolment_that_ends_at_death_is_warned_of_until_death_date_is_named(tmp_path):
    patients = practices([0, 0, 0], 150)["patients"]
    files = {"patients": patients, "spans": patients.assign(start=DAY - 400)}
    spans = '[enrolment]\npath = "spans.csv"\npatient = "id"\nstart = "start"\nend = "death"\n'
    spans += "window_days = [0, 90]"
    table = checked(tmp_path, f'{PATIENTS}provider = "site"\n{DIED}{spans}', **files)
    (warning,) = table("notes", warning=True)["text"]
    assert "patients.death_date" in warning and "100% among them" in warning
    assert f"({patients['died'].mean():.0%} together)" in warning
    assert outcome_of(tmp_path, f'{PATIENTS}provider = "site"\n{DEATHS}{DIED}{spans}', files)[2] == ""


@pytest.mark.parametrize("tables", [f'provider = "site"\n{DIED}', DIED + CLAIMS], ids=["named", "attributed"])
def test_a_provider_whose_dead_lose_their_enrolment_earns_no_flag(tables, tmp_path):
    patients = (files := practices([0, 0, 0]))["patients"]
    spans = patients.assign(start=DAY, end=patients["death"].where(patients["site"] == "A"))
    text = f'{PATIENTS}{tables}[enrolment]\npath = "spans.csv"\npatient = "id"\n'
    text += 'start = "start"\nend = "end"\nwindow_days = [0, 300]'
    unguarded, flags, warnings = outcome_of(tmp_path, text, files | {"spans": spans})
    assert unguarded["A"] == "better" and not flags and "death_date" in warnings


def test_check_names_suspect_covariates(tmp_path, cli):
    data = small_data().assign(x2=lambda d: d["y"] + d["x1"] / 99, c1=lambda d: d["provider"] < "P0005")
    status, printed, _ = cli("check", write_study(tmp_path, data=data))
    assert (
        status == 0 and "x2 all but determines the outcome" in printed and "c1 describes providers" in printed
    )


def test_idle_keys_in_a_study_of_subgroups_are_named(tmp_path):
    text = SMALL_STUDY.replace('provider = "provider"', "") + '[subgroups]\ntreatment = "t"\nby = "c1"\n'
    data = small_data().assign(t=lambda d: d.index % 2)
    assert checked(tmp_path, text, patients=data)("notes", warning=True).empty
    idle = '[estimation]\nmethod = "sbw"\n[bootstrap]\nreplicates = 7\n[targets.a]\nwhere = { c1 = "a" }'
    (warning,) = checked(tmp_path, text + idle)("notes", warning=True)["text"]
    assert "estimation.method, targets, bootstrap.replicates have no effect" in warning
    assert "subgroups.bootstrap" in warning


def test_a_clusters_name_means_one_set_of_members_in_outcomes_sheets_and_diff(tmp_path):
    sizes = {"A": 20, "B": 20, "C": 20, "D": 60, "E": 90, "F": 90}
    rng, provider = np.random.default_rng(0), np.repeat(list(sizes), list(sizes.values()))
    data = pd.DataFrame(
        {"provider": provider, "y": rng.integers(2, size=300), "beds": pd.factorize(provider)[0]}
    )
    # For the second outcome, D takes the place of A.
    data["z"] = data["y"].mask((provider == "A") | ((provider == "D") & (data.index % 3 > 0)))
    text = '[patients]\npath = "patients.csv"\nprovider = "provider"\n[providers]\nnumeric = ["beds"]\n'
    text += '[bootstrap]\nreplicates = 0\n[small_providers]\nmin_patients = 55\naction = "cluster"\n'
    both = run_study(
        write_study(tmp_path, text + '[outcomes.y]\ncolumn = "y"\n[outcomes.z]\ncolumn = "z"', data)
    )
    with both.open() as database:
        members = database.read("clusters").groupby("provider")["member"].agg("".join)
        sheets = Sheets(Results.of_run(both, database))
        assert sorted(members) == ["ABC", "BCD"] and list(members[sheets.find("A")]) == ["ABC"]
        assert "outcome is missing for 40.0%" in visible_text(
            sheets.render(members.index[members == "BCD"][0])
        )
    # Under the old numbering the name is the same, and diff must still not take one for the other.
    numbered = [
        run_study(write_study(tmp_path, f'{text}naming = "order"\n[outcomes.y]\ncolumn = "{column}"', data))
        for column in "yz"
    ]
    told = "\n".join(changes(*numbered))
    assert all(name in told.partition("Cohort:")[2].partition("Estimates:")[0] for name in members.index)


def test_the_demo_raises_no_warning_of_bias_and_its_variance_is_decomposed(tmp_path):
    context = check(write_demo(tmp_path, 30))
    table = context.database.read
    assert table("notes", stage="biases", warning=True).empty and len(table("excluded_outcomes")) > 3
    assert not unsuitable(analysed(context, "survival").read)


@pytest.mark.parametrize(("every", "warns"), [(40, False), (4, True)])
def test_survival_to_a_day_is_decomposed_on_those_who_were_followed_to_it(every, warns, tmp_path):
    patients = practices([0] * 6, 100, hazards=np.arange(1, 7) / 3)["patients"]
    lost = (patients["id"] % every == 1) & (patients["lived"] > 30)
    patients = patients.assign(
        seen=patients["death"].mask(lost, DAY + 30), death=patients["death"].mask(lost)
    )
    text = f'{PATIENTS}provider = "site"\nfollow_up_date = "seen"\n{ALIVE}[decomposition]\ndraws = 0\n'

    def decomposed(frame):
        context = check(write_study(tmp_path, text, frame))
        decompose(context)
        return context.database.read("decomposition"), context.database.read("notes")

    (table, notes), (alone, _) = decomposed(patients), decomposed(patients[~lost])
    np.testing.assert_allclose(table["share"], alone["share"])
    (note,) = notes[notes["text"].str.contains("decomposition leaves out")].to_dict("records")
    assert (note["patients"], note["warning"]) == (lost.sum(), warns)


def test_practices_that_see_patients_on_one_day_are_not_set_against_each_other(tmp_path):
    table = checked(tmp_path, PATIENTS + DIED + CLAIMS, **practices([0, 0, 0], 40))
    (note,) = table("notes", stage="biases")["text"]
    assert "makes little difference. Set landmark_days" in note


@needs_data
def test_the_ist_study_raises_no_warning_of_bias(tmp_path):
    table = check(ist_study(tmp_path)).database.read
    assert table("notes", stage="biases").empty and len(table("completeness")) == 188


def test_the_simulation_selects_and_judges_as_a_run_does(tmp_path):
    faults = (design.FIRST_VISIT, design.MISSINGNESS, design.ENROLMENT)
    made = design.FlawedRegistry.drawn(np.random.default_rng(1), faults)
    patients = pd.DataFrame({"id": range(len(made.age)), "dx": DAY, "age": made.age})
    patients["died"] = made.patients(remedied=False).outcome.y
    days = {"start": np.where(made.latecomer, 10, -400), "end": np.where(made.lapses, made.death, 6000)}
    claims = patients.assign(practice=design.NAMES[made.first], day=DAY + made.seen)[made.death >= made.seen]
    files = {
        "patients": patients,
        "claims": claims,
        "spans": patients.assign(**{k: DAY + v for k, v in days.items()}),
    }
    text = f'{PATIENTS}{DIED}{CLAIMS}[covariates]\nnumeric = ["age"]\n[enrolment]\npath = "spans.csv"\n'
    text += 'patient = "id"\nstart = "start"\nend = "end"\nwindow_days = [0, 180]'
    *flags, warnings = outcome_of(tmp_path, text, files)
    *expected, warned = design.judged(made, remedied=False)
    assert flags == [dict(each[each != ""]) for each in expected] and flags[0] != flags[1]
    words = dict(zip(faults, ("Immortal time biases", "unusually often", "ends at death"), strict=True))
    assert warned == {fault for fault in faults if words[fault] in warnings}
    ((_, table),) = design.simulate(Plan(2, only={"providers": ["equal"], "fault": ["together"]}))
    assert table["warned"].item() == 1


def test_deaths_that_are_recorded_as_lost_to_follow_up_earn_no_flag(tmp_path):
    patients = practices([0, 0, 0])["patients"]
    lost = (patients["site"] == "A") & (patients["died"] == 1) & (patients["id"] % 2 == 0)
    patients = patients.assign(seen=patients["death"], death=patients["death"].mask(lost))
    text = f'{PATIENTS}provider = "site"\nfollow_up_date = "seen"\n{ALIVE}'
    unguarded, flags, warnings = outcome_of(tmp_path, text, {"patients": patients})
    assert unguarded["A"] == "better" and not flags and "unusually often at 1 provider: A" in warnings


def test_a_provider_that_joined_too_late_to_be_followed_is_not_suspected(tmp_path):
    patients = practices([0, 0, 0], 200)["patients"]
    late = (patients["site"] == "A") & (patients["id"] % 2 == 0)
    patients.loc[late, ["dx", "death"]] += np.timedelta64(3100, "D")
    assert outcome_of(tmp_path, f'{PATIENTS}provider = "site"\n{ALIVE}', {"patients": patients}) == (
        {},
        {},
        "",
    )


def test_a_landmark_before_the_window_is_refused(tmp_path):
    with pytest.raises(casemix.InputError, match="Set it to 60"):
        checked(
            tmp_path, f"{PATIENTS}{ALIVE}{CLAIMS}[attribution]\nwindow_days = [30, 60]\nlandmark_days = 7"
        )
