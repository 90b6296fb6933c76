-- Stays to episodes of care. Reads stay_rows, whose patients, providers and days are whole numbers from 0.
-- A stay joins the patient's episode so far if it shares a day with it, or if it begins at another
-- provider on the day after it ends. A return to the same provider on the day of discharge, with another
-- principal diagnosis, starts a new one. Every order is by content, so the order of the file changes nothing.

WITH keyed AS (
    SELECT
        *,
        -- Days take 19 bits and providers 24, so that one number can order stays by several columns.
        (admitted::BIGINT << 24) + provider AS admission,
        (discharged::BIGINT << 43) + admission AS ending
    FROM stay_rows
    WHERE fault = 0
),

returns AS (
    SELECT later.patient, later.admitted, true AS returned
    FROM stay_rows AS later
    JOIN stay_rows AS sooner ON later.patient = sooner.patient AND later.admitted = sooner.discharged
    WHERE later.fault = 0 AND sooner.fault = 0 AND sooner.admitted < sooner.discharged
    GROUP BY ALL
    HAVING bool_and(
        later.provider = sooner.provider AND coalesce(later.principal_code != sooner.principal_code, false)
    )
),

ordered AS (
    SELECT
        *,
        -- Stays that begin on one day are one episode, so only the first can open it.
        coalesce(returned AND admitted > lag(admitted) OVER earlier, false) AS came_back,
        max(ending) OVER earlier AS reached,
        coalesce(lag(ending) OVER earlier = ending AND lag(content) OVER earlier = content, false) AS repeated
    FROM keyed LEFT JOIN returns USING (patient, admitted)
    WINDOW earlier AS (
        PARTITION BY patient ORDER BY admitted, ending, content, position
        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
),

marked AS MATERIALIZED (
    SELECT
        patient, position, admitted, admission, ending, cost, flags, secondary, repeated, ends_spell,
        coalesce(admitted > (reached >> 43) + (provider != reached % (1 << 24))::INTEGER, true)
            OR (came_back AND admitted = reached >> 43) AS opens,
        if(ending > reached OR (ending = reached AND ends_spell), ending, NULL) AS extends
    FROM ordered
),

-- Most episodes are one stay, so only the stays that continue one are placed and grouped.
continuing AS MATERIALIZED (FROM marked WHERE NOT opens),

openings AS (
    SELECT patient, admitted, admission AS opening, position AS first_stay
    FROM marked
    WHERE opens AND patient IN (SELECT patient FROM continuing)
),

continued AS (
    SELECT
        first_stay,
        max(extends) AS ending,
        arg_max(position, 2 * extends::HUGEINT + ends_spell::INTEGER) AS position,
        arg_max(flags, 2 * extends::HUGEINT + ends_spell::INTEGER) AS flags,
        count(*)::INTEGER AS stays,
        sum(repeated::INTEGER)::INTEGER AS repeats,
        if(count(cost) = count(*), sum(if(repeated, 0, cost))::DECIMAL(18, 4), NULL) AS cost,
        bit_or(flags) AS any_flags,
        -- The parts of a split claim share their admission, and all count as the first stay.
        bit_or(if(admission = opening, flags, 0)) AS first_flags,
        bit_or(secondary) AS secondary
    FROM continuing ASOF JOIN openings USING (patient, admitted)
    GROUP BY first_stay
)

SELECT
    patient,
    admitted,
    (coalesce(rest.ending, opener.ending) >> 43)::INTEGER AS discharged,
    (admission % (1 << 24))::INTEGER AS first_provider,
    (coalesce(rest.ending, opener.ending) % (1 << 24))::INTEGER AS provider,
    opener.position AS first_stay,
    coalesce(rest.position, opener.position) AS last_stay,
    1 + coalesce(rest.stays, 0) AS stays,
    coalesce(rest.repeats, 0) AS repeats,
    if(rest.stays IS NULL, opener.cost, opener.cost + rest.cost)::DOUBLE AS cost,
    opener.flags | coalesce(rest.any_flags, 0) AS any_flags,
    opener.flags | coalesce(rest.first_flags, 0) AS first_flags,
    coalesce(rest.flags, opener.flags) AS last_flags,
    opener.secondary | coalesce(rest.secondary, 0) AS secondary
FROM (FROM marked WHERE opens) AS opener
LEFT JOIN continued AS rest ON rest.first_stay = opener.position
ORDER BY patient, admitted;
