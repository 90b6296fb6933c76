"""A study's treatment and subgroups, for one outcome's patients."""

import numpy as np
import pandas as pd

from casemix.errors import InputError, listing, suggest
from casemix.methods.core import Note
from casemix.methods.core.matching import matches, unmatched_codes
from casemix.methods.core.values import factorize, natural
from casemix.methods.subgroups.treatment import code_treatment
from casemix.study.subgroups import Subgroups
from casemix.tasks.context import Context
from casemix.tasks.stored_patients import analysed
from casemix.tasks.stored_providers import characteristics


def treatment(context: Context, settings: Subgroups, outcome: str) -> tuple[np.ndarray, list[Note]]:
    """1 for treated, 0 for controls, NaN where it is not known."""
    patients = analysed(context, outcome)
    if settings.treatment:
        return code_treatment(patients.values[settings.treatment], settings.treated, settings.missing)
    provider = patients.keys["provider"]
    if settings.providers:
        present = sorted(provider.unique(), key=natural)
        for name in settings.providers:
            if name not in present:
                raise InputError(
                    f"subgroups.providers: {name!r} is not among the providers analysed for {outcome!r}."
                    f"{suggest(name, present) or f' They are {listing(present)}.'} "
                    'If it is a small one, set small_providers.action = "keep".'
                )
        return provider.isin(settings.providers).to_numpy(float), []
    described = characteristics(context, outcome)
    known = described[list(settings.providers_where)].notna().all(axis=1)
    arms = pd.Series(matches(described, settings.providers_where), described.index, float).where(known)
    unmatched = unmatched_codes(described, settings.providers_where, "subgroups.providers_where")
    note = Note(
        "The intervals are about these particular providers. They do not allow for differences between "
        "providers of one kind, so they say less about that kind of provider in general."
    )
    return arms.reindex(provider).to_numpy(), [note, *unmatched]


def subgroups(settings: Subgroups, values: pd.DataFrame) -> tuple[dict[str, np.ndarray], list[Note]]:
    """Each subgroup's name and members: first the levels of `by`, then the named groups."""
    masks: dict[str, np.ndarray] = {}
    notes = []
    for column in dict.fromkeys(settings.by):
        codes, levels = factorize(values[column])
        masks |= {f"{column}={level}": codes == k for k, level in enumerate(levels)}
        if unknown := int((codes < 0).sum()):
            notes.append(Note(f"Patients whose {column} is missing are in none of its subgroups.", unknown))
    for name, group in settings.groups.items():
        if name in masks:
            raise InputError(f"subgroups.groups: {name!r} is also a subgroup of subgroups.by. Rename it.")
        masks[name] = matches(values, group.where)
        notes += unmatched_codes(values, group.where, f"subgroups.groups.{name}.where")
        if unknown := int(values[list(group.where)].isna().any(axis=1).sum()):
            notes.append(
                Note(f"Subgroup {name!r} leaves out patients who lack a value that defines it.", unknown)
            )
    return masks, notes
