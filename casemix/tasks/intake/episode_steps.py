"""The reasons for which an episode of care is left out, in the order in which they apply."""

NOT_INDEX = "not an index episode"
WASHED_OUT = "within the wash-out after another episode"
NOT_CHOSEN = "another episode of the patient was chosen"
OUTCOME_CONDITION = "left out by the outcome's conditions"
DIED_IN_STAY = "died in the episode"
SHORT_FOLLOW_UP = "follow-up ends inside the window"
UNKNOWN_DEATH = "date of death unknown"

EPISODE_STEPS = (
    NOT_INDEX,
    WASHED_OUT,
    NOT_CHOSEN,
    OUTCOME_CONDITION,
    DIED_IN_STAY,
    SHORT_FOLLOW_UP,
    UNKNOWN_DEATH,
)
