"""The one description of each table that a run can store. docs/tables.md says what the columns mean."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd


@dataclass(frozen=True)
class StoredTable:
    """Columns are listed by type, with spaces between their names.

    since       the format that introduced the table
    keys        the columns that say what a row is about; they are text unless listed under another type
    open_ended  it also has columns that are named after the user's own
    """

    name: str
    since: int
    keys: str = ""
    text: str = ""
    counts: str = ""
    numbers: str = ""
    flags: str = ""
    dates: str = ""
    open_ended: bool = False

    @cached_property
    def columns(self) -> dict[str, str]:
        """Each column's type in pandas. A run stores only those that its study calls for."""
        by_type = {
            "string": f"{self.keys} {self.text}",
            "Int64": self.counts,
            "float64": self.numbers,
            "boolean": self.flags,
            "datetime64[us]": self.dates,
        }
        return {column: kind for kind, listed in by_type.items() for column in listed.split()}

    def completed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With every described column. Those that the rows lack hold missing values."""
        absent = [column for column in self.columns if column not in rows]
        if not absent:
            return rows.copy(deep=False)
        return pd.concat([rows, self._template[absent].reindex(rows.index)], axis="columns")

    @property
    def empty(self) -> pd.DataFrame:
        return self._template.copy()

    @cached_property
    def _template(self) -> pd.DataFrame:
        return pd.DataFrame({column: pd.Series(dtype=kind) for column, kind in self.columns.items()})


_DESCRIBED = (
    # The three main results
    StoredTable(
        "smoothed",
        since=2,
        keys="outcome target method provider",
        counts="rank rank_lower rank_upper",
        numbers="estimate lower upper reliability chance_better se volume_shift similar",
        flags="extrapolated approximate carried",
    ),
    StoredTable(
        "ranks",
        since=1,
        keys="outcome target method provider",
        text="flag signal direction withheld remark withheld_code remark_code verdict flag_within",
        counts="rank rank_lower rank_upper simultaneous_lower simultaneous_upper tested",
        numbers="chance_top chance_bottom difference p_value q_value tested_raw observed expected "
        "expected_within p_value_within",
        flags="extreme",
    ),
    StoredTable(
        "estimates",
        since=1,
        keys="outcome target method provider",
        text="flag status reason basis null_cases",
        counts="n null_case_columns people",
        numbers="raw estimate se lower upper ess negative_weight model_adjustment imbalance_before "
        "imbalance_after smallest_tolerance events censored design_effect observed expected "
        "predicted predicted_over_expected predicted_over_expected_lower "
        "predicted_over_expected_upper random_intercept random_intercept_sd "
        "observed_over_expected observed_over_expected_lower observed_over_expected_upper "
        "exposure log_odds_ratio log_odds_ratio_lower log_odds_ratio_upper hazard_ratio "
        "hazard_ratio_lower hazard_ratio_upper rate_ratio rate_ratio_lower rate_ratio_upper "
        "overdispersion",
        flags="extrapolated out_of_range unbalanced fallback",
    ),
    # Several outcomes in one score
    StoredTable(
        "composite",
        since=3,
        keys="provider",
        text="driver lacking",
        counts="rank rank_lower rank_upper stars reweighted_rank_lower reweighted_rank_upper",
        numbers="score lower upper",
    ),
    StoredTable("composite_parts", since=3, keys="provider outcome", numbers="contribution"),
    StoredTable("composite_weights", since=3, keys="outcome", numbers="weight spread influence"),
    # More about the comparison
    StoredTable(
        "notes",
        since=1,
        keys="outcome target method stage",
        text="text code",
        counts="patients",
        flags="warning",
    ),
    StoredTable(
        "equality",
        since=1,
        keys="outcome target method",
        counts="providers",
        numbers="statistic df p_value average spread spread_lower spread_upper",
    ),
    StoredTable(
        "sensitivity",
        since=2,
        keys="outcome target method provider",
        text="recorded",
        numbers="shift strength recorded_shift recorded_strength",
    ),
    StoredTable(
        "specialties",
        since=3,
        keys="outcome provider kind",
        text="direction covariate level",
        counts="patients",
        numbers="observed expected q_value",
    ),
    StoredTable("model_arrays", since=3, keys="outcome name", text="type shape"),
    StoredTable("model_numbers", since=3, keys="outcome", numbers="number"),
    StoredTable(
        "excess",
        since=2,
        keys="outcome provider covariate level",
        counts="patients",
        numbers="observed expected",
    ),
    StoredTable(
        "contrasts",
        since=1,
        keys="outcome target method provider other",
        numbers="difference se lower upper p_value",
    ),
    StoredTable(
        "funnel",
        since=1,
        keys="outcome provider",
        numbers="observed expected volume value z outside outside_adjusted effective_volume",
    ),
    StoredTable(
        "funnel_limits",
        since=1,
        keys="outcome level adjusted volume",
        numbers="level volume lower upper",
        flags="adjusted",
    ),
    StoredTable("overdispersion", since=1, keys="outcome", numbers="phi tau2", flags="reversed"),
    StoredTable(
        "rank_shifts",
        since=1,
        keys="outcome target other_target method provider",
        counts="rank rank_lower rank_upper other_rank other_rank_lower other_rank_upper shift quintile "
        "other_quintile",
    ),
    StoredTable(
        "shift_quintiles",
        since=1,
        keys="outcome target other_target method quintile other_quintile",
        counts="quintile other_quintile providers",
    ),
    StoredTable(
        "shift_summary",
        since=1,
        keys="outcome target other_target method",
        counts="providers moved same_quintile two_or_more_quintiles end_to_end",
        numbers="moved_by_noise",
    ),
    StoredTable(
        "risk_model",
        since=2,
        keys="outcome",
        text="description scale",
        numbers="c_statistic brier calibration_slope r_squared",
        flags="out_of_sample",
    ),
    StoredTable(
        "coefficients",
        since=2,
        keys="outcome term",
        text="covariate level reference reason",
        numbers="estimate se lower upper ratio ratio_lower ratio_upper",
    ),
    StoredTable(
        "calibration",
        since=2,
        keys="outcome grouping group",
        counts="patients",
        numbers="observed lower upper expected z",
    ),
    StoredTable(
        "expected",
        since=2,
        keys="outcome row",
        text="patient provider",
        counts="row",
        numbers="expected held_out",
    ),
    StoredTable(
        "survival_curves", since=2, keys="outcome target method provider time", numbers="time estimate"
    ),
    StoredTable(
        "follow_up",
        since=2,
        keys="outcome provider",
        counts="n events competing censored",
        numbers="followed time_at_risk runs_out",
    ),
    StoredTable("hazard_checks", since=2, keys="outcome covariate", numbers="statistic df p_value"),
    StoredTable(
        "bootstrap",
        since=1,
        keys="outcome target method provider",
        counts="replicates",
        numbers="se lower upper",
    ),
    StoredTable(
        "bootstrap_draws",
        since=1,
        keys="outcome target method replicate provider",
        counts="replicate",
        numbers="estimate",
    ),
    # Targets and weights
    StoredTable("columns", since=1, keys="outcome column", text="covariate level", numbers="mean sd"),
    StoredTable("targets", since=1, keys="outcome target column", counts="patients", numbers="mean"),
    StoredTable("target_kinds", since=3, keys="outcome target column", text="each level"),
    StoredTable("earlier_targets", since=1, keys="outcome target column", text="run", numbers="mean"),
    StoredTable(
        "null_cases", since=1, keys="outcome target column", counts="providers", numbers="target_mean"
    ),
    StoredTable(
        "weights",
        since=1,
        keys="outcome target method row",
        text="patient provider",
        counts="row",
        numbers="weight",
    ),
    StoredTable(
        "weighting",
        since=1,
        keys="outcome target method provider",
        text="status reason",
        numbers="smallest_tolerance",
        flags="fallback",
    ),
    StoredTable(
        "balance",
        since=1,
        keys="outcome target method provider column",
        numbers="target_mean mean_before mean_after before after",
        flags="weighted null_case",
    ),
    StoredTable(
        "tuning",
        since=1,
        keys="outcome target method tolerance",
        counts="solved",
        numbers="tolerance imbalance ess",
        flags="chosen",
    ),
    StoredTable(
        "penalty_curve",
        since=1,
        keys="outcome target penalty",
        numbers="penalty imbalance imbalance_removed ess ess_share",
    ),
    # From the files to the cohort
    StoredTable("meta", since=1, keys="key", text="value"),
    StoredTable("input_files", since=1, keys="role path", text="sha256 separator header", counts="rows"),
    StoredTable("skipped_rows", since=1, keys="role path row", text="reason", counts="row"),
    StoredTable("input_patients", since=1, open_ended=True),
    StoredTable("input_claims", since=1, open_ended=True),
    StoredTable("input_stays", since=2, open_ended=True),
    StoredTable("input_enrolment", since=1, open_ended=True),
    StoredTable("input_providers", since=1, open_ended=True),
    StoredTable("input_totals", since=2, open_ended=True),
    StoredTable(
        "validation",
        since=1,
        keys="role column rule",
        text="expectation status examples remedy",
        counts="unexpected",
    ),
    StoredTable(
        "patients", since=1, keys="row", text="patient provider reason", counts="row", open_ended=True
    ),
    StoredTable("providers", since=1, keys="provider", open_ended=True),
    StoredTable("provider_names", since=2, keys="provider", text="name"),
    StoredTable(
        "outcomes",
        since=1,
        keys="outcome",
        text="label better type",
        numbers="horizon overall",
        flags="binary",
    ),
    StoredTable("dates", since=2, keys="outcome", text="first last"),
    StoredTable(
        "attribution",
        since=1,
        keys="patient",
        text="provider decided_by",
        counts="visits all_visits providers_seen",
        numbers="share cost",
        dates="first_visit last_visit",
    ),
    StoredTable(
        "attribution_rules", since=1, keys="rule", counts="attributed same moved lost gained", flags="chosen"
    ),
    StoredTable("attribution_ties", since=1, keys="decided_by", counts="patients"),
    StoredTable("attribution_spells", since=2, keys="row provider joined", counts="row seen joined left"),
    StoredTable("unenrolled", since=2, keys="row", text="provider", counts="row"),
    StoredTable(
        "linkage",
        since=1,
        keys="role",
        counts="patients patients_matched rows rows_matched",
        numbers="match_rate",
    ),
    StoredTable("claim_flow", since=1, keys="step", counts="excluded lines"),
    StoredTable(
        "episodes",
        since=2,
        keys="row",
        text="patient provider first_provider",
        counts="row stays",
        flags="planned",
        dates="admitted discharged",
        open_ended=True,
    ),
    StoredTable("stay_flow", since=2, keys="step", counts="excluded stays"),
    StoredTable("comorbidities", since=2, keys="row", text="patient", counts="row", open_ended=True),
    StoredTable(
        "comorbidity_counts", since=2, keys="index condition", text="covariate", counts="weight rows total"
    ),
    StoredTable("cohort", since=1, keys="outcome row", text="patient provider", counts="row"),
    StoredTable("unanalysed", since=3, keys="outcome", text="reason", numbers="constant"),
    StoredTable(
        "ascertainment",
        since=3,
        keys="provider",
        counts="cases",
        numbers="expected_cases share",
        flags="too_few",
    ),
    StoredTable("exclusions", since=1, keys="outcome row", text="patient provider reason", counts="row"),
    StoredTable("cohort_flow", since=1, keys="outcome step", counts="excluded patients providers"),
    StoredTable("clusters", since=1, keys="outcome provider member", counts="patients"),
    # Checks for bias
    StoredTable(
        "completeness",
        since=2,
        keys="outcome provider",
        text="unusual least_complete",
        counts="patients missing lost censored",
        numbers="missing_share elsewhere p_value raw lowest highest low_fill high_fill incomplete_share "
        "least_complete_share",
    ),
    StoredTable(
        "excluded_outcomes",
        since=2,
        keys="outcome step",
        counts="excluded known",
        numbers="among_excluded among_kept together",
        flags="differs",
    ),
    StoredTable("suspect_covariates", since=2, keys="outcome covariate problem", numbers="share"),
    StoredTable(
        "immortal_time",
        since=2,
        keys="outcome provider",
        counts="patients",
        numbers="joined_day head_start equal_care advantage",
        flags="matters",
    ),
    StoredTable(
        "coding_depth",
        since=2,
        keys="role provider",
        counts="rows",
        numbers="diagnoses elsewhere",
        flags="unusual",
    ),
    StoredTable(
        "readmission_deaths",
        since=2,
        keys="outcome provider",
        counts="episodes readmitted died_after died_in_episode",
        flags="many_deaths",
    ),
    # Optional analyses
    StoredTable(
        "ratios",
        since=2,
        keys="outcome group provider",
        text="band reason",
        counts="tier",
        numbers="observed expected ratio lower upper score",
    ),
    StoredTable(
        "ratio_summary",
        since=2,
        keys="outcome group",
        text="rule better",
        counts="providers",
        numbers="observed expected phi tau2 centre",
    ),
    StoredTable("smoothed_ratios", since=3, keys="group provider", numbers="estimate lower upper"),
    StoredTable("ratio_limits", since=2, keys="outcome group expected", numbers="expected lower upper"),
    StoredTable(
        "excluded_totals", since=2, keys="outcome group provider", text="reason", numbers="observed expected"
    ),
    StoredTable(
        "signals",
        since=2,
        keys="outcome provider patient_number direction",
        text="status",
        counts="patient_number",
        dates="date",
    ),
    StoredTable(
        "monitoring",
        since=2,
        keys="outcome provider date",
        numbers="vlad cusum limit cusum_better limit_better",
        dates="date",
    ),
    StoredTable(
        "monitored_days",
        since=2,
        keys="outcome provider date",
        counts="patients",
        numbers="observed expected vlad cusum limit cusum_better limit_better",
        dates="date",
    ),
    StoredTable(
        "monitored_patients",
        since=2,
        keys="outcome row",
        text="patient provider",
        counts="row",
        numbers="observed expected",
        dates="date",
    ),
    StoredTable(
        "monitored_providers",
        since=2,
        keys="outcome provider",
        counts="patients signals signals_better",
        numbers="observed expected cusum limit false_alarm cusum_better limit_better false_alarm_better",
    ),
    StoredTable(
        "monitoring_summary",
        since=2,
        keys="outcome",
        text="risks",
        numbers="false_alarm",
        flags="hazards",
        dates="first_date last_date model_to",
    ),
    StoredTable(
        "heterogeneity",
        since=1,
        keys="outcome target method",
        counts="providers freedom permutations",
        numbers="q q_unweighted p_value tau tau_lower tau_upper mean reliability chi_square_p_value "
        "chi_square_tau chi_square_tau_lower chi_square_tau_upper raw_tau",
    ),
    StoredTable("permutations", since=1, keys="outcome target method", numbers="q"),
    StoredTable(
        "shrunken",
        since=1,
        keys="outcome target method provider",
        numbers="reliability shrunken shrunken_se shrunken_lower shrunken_upper",
    ),
    StoredTable(
        "drivers",
        since=1,
        keys="outcome target method model characteristic level",
        text="status",
        counts="providers",
        numbers="low high difference sd lower upper probability",
    ),
    StoredTable(
        "driver_models",
        since=1,
        keys="outcome target method model",
        counts="divergences",
        numbers="tau tau_lower tau_upper r_hat effective_draws",
    ),
    StoredTable(
        "drivers_by_penalty",
        since=1,
        keys="outcome target method penalty characteristic level",
        text="status",
        counts="providers",
        numbers="penalty low high difference sd lower upper probability",
    ),
    StoredTable(
        "weight_comparison",
        since=1,
        keys="outcome target method weights penalty truncation",
        counts="providers",
        numbers="penalty truncation imbalance imbalance_reduction bias_reduction ess design_effect",
    ),
    StoredTable(
        "decomposition",
        since=1,
        keys="outcome component",
        text="model",
        numbers="variance share plug_in corrected p_value se lower upper share_lower share_upper",
        flags="is_corrected mostly_noise",
    ),
    StoredTable(
        "subgroup_effects",
        since=1,
        keys="outcome method subgroup",
        text="estimand status reason",
        counts="n_treated n_controls bootstrap_replicates",
        numbers="raw estimate se lower upper simultaneous_lower simultaneous_upper treated_mean "
        "control_mean ess_treated ess_controls imbalance bootstrap_se bootstrap_lower "
        "bootstrap_upper",
    ),
    StoredTable(
        "subgroup_equality",
        since=1,
        keys="outcome method",
        counts="subgroups",
        numbers="statistic df denominator_df p_value",
    ),
    StoredTable(
        "subgroup_weights",
        since=1,
        keys="outcome method row",
        text="patient",
        counts="row",
        numbers="weight",
        flags="treated",
    ),
    StoredTable(
        "subgroup_balance",
        since=1,
        keys="outcome method subgroup column",
        text="reason",
        numbers="treated_before controls_before treated_after controls_after before after",
        flags="relaxed",
    ),
    StoredTable(
        "subgroup_bandwidths",
        since=1,
        keys="outcome method bandwidth",
        counts="features",
        numbers="bandwidth trace_share overall in_subgroups",
        flags="chosen",
    ),
    StoredTable("subgroup_exclusions", since=1, keys="outcome row", text="patient reason", counts="row"),
    # Only in a public export, as are estimates.flag, smoothed.approximate and outcomes.overall
    StoredTable(
        "withheld", since=2, keys="outcome target", text="tilt", counts="providers approximate carried"
    ),
    StoredTable("not_analysed", since=3, keys="outcome provider", text="reason"),
    # Groups and periods
    StoredTable(
        "groups",
        since=3,
        keys="outcome level group",
        text="flag",
        counts="providers n",
        numbers="observed expected estimate lower upper p_value q_value",
    ),
    StoredTable("members", since=3, keys="outcome level group provider", counts="patients"),
    StoredTable("levels", since=3, keys="outcome level", numbers="sd lower upper share persistence"),
    StoredTable("periods", since=3, keys="period", numbers="time", flags="in_window"),
    StoredTable(
        "period_cohort", since=3, keys="outcome row", text="patient provider", counts="row", numbers="time"
    ),
    StoredTable(
        "history",
        since=3,
        keys="outcome provider period",
        text="verdict",
        counts="n least",
        numbers="observed expected estimate lower upper average time deviate information scale",
    ),
    StoredTable(
        "changes",
        since=3,
        keys="outcome provider",
        text="flag",
        counts="periods",
        numbers="slope lower upper p_value",
    ),
    # From one run to the next
    StoredTable(
        "trend",
        since=1,
        keys="outcome method period provider",
        text="status reason",
        counts="n",
        numbers="raw estimate se lower upper change change_lower change_upper best best_lower best_upper",
        flags="extrapolated",
    ),
    StoredTable("trend_target", since=1, keys="outcome target column", text="period", numbers="mean"),
    StoredTable("profile", since=1, keys="outcome kind column level", counts="patients", numbers="value sd"),
    StoredTable(
        "drift",
        since=1,
        keys="outcome kind column level",
        text="earlier_period",
        numbers="earlier_value value shift p_value",
        flags="drifted",
    ),
    StoredTable("earlier_runs", since=1, keys="period", text="run digest"),
    StoredTable("last_monitoring_run", since=2, keys="outcome", text="run made"),
)
TABLES = {table.name: table for table in _DESCRIBED}

# What a run copies from earlier ones has the columns of the original.
_COPIED = (
    replace(TABLES["profile"], name="earlier_profile", keys="period outcome kind column level"),
    replace(TABLES["trend"], name="earlier_trend"),
    replace(TABLES["history"], name="earlier_history"),
    replace(TABLES["signals"], name="earlier_signals"),
    replace(TABLES["monitored_days"], name="earlier_monitored_days"),
    replace(TABLES["monitoring_summary"], name="earlier_monitoring_summary"),
)
TABLES |= {table.name: table for table in _COPIED}
