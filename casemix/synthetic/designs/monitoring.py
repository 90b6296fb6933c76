"""How often steady providers signal, and how soon doubled odds are caught. The event rate is about 15%."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from casemix.api.monitoring import monitor
from casemix.methods.core import Outcome
from casemix.methods.core.families.binary import BINARY
from casemix.methods.monitoring.cusum import cusum
from casemix.methods.monitoring.monitored import RiskSource, Timing, monitored
from casemix.methods.monitoring.signals import WORSE, EarlierCharts, daily_table
from casemix.synthetic.designs.plan import Plan

PROVIDERS, BASELINE, HORIZON, RUNS = 25, 2000, 30, 12
PLANS = {"with no last day": False, "spread to a last day": True}
NATIONS = (("steady", 25), ("shock", 25), ("improving", 25), ("shock", 6))
RISKS = ("supplied", "baseline", "censored")


def simulate(plan: Plan) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = plan.cells(risks=RISKS, patients=[50, 400, 5000])
    monthly = [cell for cell in cells if cell == {"risks": "supplied", "patients": 400}]
    national = [
        cell | {"nation": nation, "providers": providers} for cell in monthly for nation, providers in NATIONS
    ]
    plan.progress.expect(len(cells) + len(monthly) + len(national))
    rows = []
    for cell in cells:
        usual = (20 if cell["patients"] > 1000 else 80) // (2 if cell["risks"] == "censored" else 1)
        found = pd.DataFrame(plan.repeat(_once, cell, usual))
        # Providers who share a baseline err together, so the error is taken over whole studies.
        rows.append({**cell, **found.mean(), "monte_carlo_se": found["false_worse"].sem()})
    yield "The share of providers that signal, with false_alarm at 5%", pd.DataFrame(rows)
    for cell in monthly:
        found = pd.DataFrame(plan.repeat(_monthly, cell, 20))
        table = found.agg(["mean", "sem"]).T.set_axis(["false_worse", "monte_carlo_se"], axis="columns")
        yield (
            f"Steady providers that signal in {RUNS} runs, each keeping earlier limits",
            table.reset_index(names="limits"),
        )
    rows = [{**cell, **pd.DataFrame(plan.repeat(_national, cell, 40)).mean()} for cell in national]
    if rows:
        yield "Signals while the nation changes", pd.DataFrame(rows).drop(columns=["risks", "patients"])


def patients(
    rng: np.random.Generator, sizes: np.ndarray, ratio: float, censored: bool = False
) -> pd.DataFrame:
    """Two patients a day at each provider, whose odds or hazard are `ratio` times those of `risk`."""
    score = rng.normal(size=sizes.sum())
    data = pd.DataFrame({"provider": np.arange(len(sizes)).repeat(sizes), "score": score})
    data = data.assign(day=data.groupby("provider").cumcount() // 2, risk=expit(-1.95 + 0.8 * score))
    if not censored:
        return data.assign(event=rng.random(len(data)) < expit(-1.95 + 0.8 * score + np.log(ratio)))
    # Most events are early, and about a third of patients are lost.
    wait = HORIZON * (rng.exponential(size=len(data)) / (ratio * np.exp(-1.9 + 0.7 * score))) ** 2
    lost = rng.uniform(0, 3 * HORIZON, len(data))
    return data.assign(time=np.minimum(wait, lost), event=wait <= lost)


def _once(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    censored, sizes = cell["risks"] == "censored", np.full(PROVIDERS, cell["patients"])
    past = patients(rng, np.array([BASELINE]), 1, censored).assign(day=-1)

    def watch(ratio: float) -> Any:
        data = pd.concat([past, patients(rng, sizes, ratio, censored)], ignore_index=True)
        model: dict[str, Any] = (
            {"expected": "risk"} if cell["risks"] == "supplied" else {"numeric": ["score"]}
        )
        model |= {"time": "time", "horizon": HORIZON, "as_of": 10**6} if censored else {}
        model |= {"provider": "provider", "outcome": "event", "date": "day", "against": "baseline"}
        return monitor(data, **model, baseline=data["day"] < 0, seed=int(rng.integers(2**31)))

    steady = watch(1)
    found = {"false_worse": steady, "false_better": steady.opposite}
    found |= {"doubled_caught": watch(2)} if cell["patients"] < 1000 else {}
    return {name: float((each.providers["signals"] > 0).mean()) for name, each in found.items()}


def _national(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    """A shock doubles everyone's odds for a quarter of the time, and an improvement halves them by the end.

    Provider 0 doubles its own odds for the second half.
    """
    data = patients(rng, np.full(cell["providers"], cell["patients"]), 1)
    time = data["day"] / data["day"].max()
    nation = {"steady": 0 * time, "shock": 1.0 * time.between(0.25, 0.5), "improving": -time}[cell["nation"]]
    doublings = nation + (data["provider"] == 0) * (time > 0.5)
    data["event"] = rng.random(len(data)) < expit(logit(data["risk"]) + np.log(2) * doublings)
    found, seed = {}, int(rng.integers(2**31))
    for against in ("peers", "baseline"):
        worse = monitor(
            data,
            provider="provider",
            outcome="event",
            date="day",
            expected="risk",
            against=against,
            seed=seed,
        )
        signalled = [each.providers["signals"].to_numpy() > 0 for each in (worse, worse.opposite)]
        found[f"{against}_worse"], found[f"{against}_better"] = (each[1:].mean() for each in signalled)
        found[f"{against}_caught"] = signalled[0][0]
    return found | {"reported": any(note.startswith("Results changed") for note in worse.notes)}


def _monthly(cell: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    data, seed = patients(rng, np.full(PROVIDERS, cell["patients"]), 1), int(rng.integers(2**31))
    return {name: signalling(data, RUNS, planned, seed).mean() for name, planned in PLANS.items()}


def signalling(data: pd.DataFrame, runs: int, planned: bool, seed: int) -> np.ndarray:
    """Whether each provider has signalled by the last of several runs, as a study's runs would have it."""
    earlier, outcome = None, Outcome(data["event"].to_numpy(float), BINARY)
    for share in np.arange(1, runs + 1) / runs:
        timing = Timing(as_of=share * data["day"].max())
        series = monitored(
            data, data["provider"], data["day"].to_numpy(), outcome, RiskSource(expected="risk"), timing
        ).series
        fixed = earlier.limits(series, WORSE) if earlier else None
        chart = cusum(series, 2, 0.05, seed, fixed, share if planned else None)
        earlier = EarlierCharts(daily_table(series, {WORSE: chart}), pd.DataFrame())
    return series.daily.assign(signal=chart.signals).groupby("provider")["signal"].any().to_numpy()
