-- Stays to episodes of care. Reads stay_rows, whose patients, providers and days are whole numbers from 0.
-- A stay joins the patient's episode so far if it shares a day with it, or if it begins at another
-- provider on the day after it ends. Every order is by content, so the order of the file changes nothing.

WITH keyed AS (
    SELECT
        *,
        -- Days take 19 bits and providers 24, so that one number can order stays by several columns.
        (admitted::BIGINT << 24) + provider AS admission,
        (discharged::BIGINT << 43) + admission AS ending
    FROM stay_rows
    WHERE fault = 0
),

ordered AS (
    SELECT
        *,
        max(ending) OVER earlier AS reached,
        coalesce(lag(ending) OVER earlier = ending AND lag(content) OVER earlier = content, false) AS repeated
    FROM keyed
    WINDOW earlier AS (
        PARTITION BY patient ORDER BY admitted, ending, content, position
        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
),

marked AS (
    SELECT
        *,
        coalesce(admitted > (reached >> 43) + (provider != reached % (1 << 24))::INTEGER, true) AS opens,
        if(ending <= reached, NULL, ending) AS extends
    FROM ordered
),

numbered AS (
    SELECT *, max(if(opens, admission, NULL)) OVER (PARTITION BY patient ORDER BY admitted) AS opening
    FROM marked
)

SELECT
    patient,
    (opening >> 24)::INTEGER AS admitted,
    (max(ending) >> 43)::INTEGER AS discharged,
    (opening % (1 << 24))::INTEGER AS first_provider,
    (max(ending) % (1 << 24))::INTEGER AS provider,
    max(if(opens, position, NULL)) AS first_stay,
    arg_max(position, extends) AS last_stay,
    count(*)::INTEGER AS stays,
    sum(repeated::INTEGER)::INTEGER AS repeats,
    if(count(cost) = count(*), sum(if(repeated, 0, cost))::DOUBLE, NULL) AS cost,
    bit_or(flags) AS any_flags,
    -- The parts of a split claim share their admission, and all count as the first stay.
    bit_or(if(admission = opening, flags, 0)) AS first_flags,
    arg_max(flags, extends) AS last_flags,
    bit_or(secondary) AS secondary
FROM numbered
GROUP BY patient, opening
ORDER BY patient, opening;
