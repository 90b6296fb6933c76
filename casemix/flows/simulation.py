"""The flow that runs a simulation design, a mapped task for each batch of replicates."""

from prefect import flow

from casemix.flows.caller import caller
from casemix.flows.mapping import mapping
from casemix.flows.privacy import PRIVATE_FLOW, Parcel, withholding
from casemix.synthetic.designs import design
from casemix.synthetic.designs.plan import Plan


@flow(name="casemix-simulation", **PRIVATE_FLOW)
def run_simulation(name: str, replicates: int | None, seed: int, only: dict[str, list[str]]) -> Parcel:
    """Run a design, and give its titled tables."""

    def work() -> Parcel:
        with mapping(caller().dask) as mapper:
            return Parcel(
                list(design(name).simulate(Plan(replicates, seed, only, mapper, caller().progress)))
            )

    return withholding(work)
