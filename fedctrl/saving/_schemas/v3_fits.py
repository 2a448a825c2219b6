"""Format version 3: fitted predictors."""

from fedctrl.saving._schemas import v2_fits
from fedctrl.saving._schemas.fields import Apart, Fields, Flag, ListOf, Nullable, Number, Numbers, Text, Whole
from fedctrl.saving._schemas.v1 import STEP_COLUMNS

# The last `shared` columns of the uncertainty multiply the same random numbers for all outputs.
ALTERNATIVE = v2_fits.ALTERNATIVE.plus(shared=Whole()).where(
    "no more columns can be shared than there are", lambda part: part["shared"] <= part["uncertainty"].shape[1]
)

# What is known apart from the samples that are kept: from a fleet, or from older samples.
BELIEF = Fields(
    equations=ListOf(Apart(v2_fits.PRIOR.plus(shared=Numbers("terms", "any"))), "n_y"),
    log_odds=Nullable(Number()),  # that it holds for this unit; null if it is not doubted
    worth=Number(least=0),  # in samples
    usual_windows=Nullable(Numbers(STEP_COLUMNS, STEP_COLUMNS)),  # of one typical sample of the fleet
)

MEMORY = Fields(
    samples=Numbers("kept", "width"),  # the newest, as they were logged
    run_lengths=ListOf(Whole()),
    weights=Numbers("kept"),  # what forgetting has left of each
    belief=Nullable(BELIEF),
).where("the runs must add up to the samples", lambda memory: sum(memory["run_lengths"]) == len(memory["samples"]))

CHANGES = {
    "alternatives": ListOf(ListOf(ALTERNATIVE), "n_y"),
    "doubts": ListOf(Fields(topic=Text(), message=Text(), grave=Flag(), signal=Text(), remedy=Text())),
    "memory": MEMORY,
    # Those that the user stated, outputs × (inputs, disturbances), in the user's units. An open end is infinite.
    "gains": Nullable(
        Fields(low=Numbers("n_y", "n_u + n_d", finite=False), high=Numbers("n_y", "n_u + n_d", finite=False))
    ),
}

KINDS: dict[str, Fields] = {
    "HankelPredictor": v2_fits.PREDICTOR.plus(**CHANGES),
    "FederatedPredictor": v2_fits.FEDERATED_PREDICTOR.plus(**CHANGES, fusion=Text()),
}
