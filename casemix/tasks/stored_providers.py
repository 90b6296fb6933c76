"""Read back the characteristics of providers and clusters from the run's tables."""

import pandas as pd

from casemix.methods.clustering.characteristics import pooled_characteristics
from casemix.methods.core.values import natural
from casemix.tasks.context import Context
from casemix.tasks.stored_patients import user_columns


def characteristics(context: Context, outcome: str) -> pd.DataFrame:
    """The columns of `[providers]`, indexed by each provider or cluster analysed for this outcome.

    Numbers are floats and categories text. Both are missing for a provider that the file does not list.
    """
    database, settings = context.database, context.study.providers
    assert settings is not None
    sizes = database.read("cohort", outcome=outcome)["provider"].value_counts()
    members = pd.DataFrame({"provider": sizes.index, "member": sizes.index, "patients": sizes.to_numpy()})
    if database.has("clusters"):
        clusters = database.read("clusters", outcome=outcome)
        members = pd.concat([members[~members["provider"].isin(clusters["provider"])], clusters])
    listed = user_columns(database.read("providers").set_index("provider"))
    pooled = pooled_characteristics(
        listed.reindex(members["member"]).reset_index(drop=True),
        members["provider"].to_numpy(object),
        members["patients"].to_numpy(float),
        settings.numeric,
        settings.categorical,
    )
    return pooled.loc[sorted(sizes.index, key=natural)]
