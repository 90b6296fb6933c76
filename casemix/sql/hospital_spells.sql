-- English data have a row for each consultant in a spell, and often a discharge date only on the last.
-- Each such row takes the spell's discharge, and the principal diagnosis of its first row.
-- $principal_flags marks the conditions that are put to a principal diagnosis.

WITH split AS (
    SELECT DISTINCT patient, provider, admitted
    FROM stay_rows
    WHERE discharged IS NULL OR turn > 1
),

parts AS (
    SELECT
        *,
        -- A repeated row keeps the place of the row that it repeats, so that it is still seen to be one.
        min(position) OVER (PARTITION BY patient, provider, admitted, discharged, content) AS place
    FROM stay_rows SEMI JOIN split USING (patient, provider, admitted)
    WHERE fault IN (0, $undated)
),

spells AS (
    SELECT
        position,
        max(discharged) OVER spell AS discharged,
        dense_rank() OVER in_turn AS rank,
        first(flags) OVER in_turn & $principal_flags::BIGINT AS principal_flags,
        first(principal_code) OVER in_turn AS principal_code,
        rank() OVER (spell ORDER BY turn DESC NULLS FIRST, discharged DESC NULLS LAST, place DESC) = 1 AS is_last
    FROM parts
    WINDOW
        spell AS (PARTITION BY patient, provider, admitted),
        in_turn AS (PARTITION BY patient, provider, admitted ORDER BY turn, discharged NULLS FIRST, place)
)

UPDATE stay_rows SET
    fault = 0,
    discharged = spells.discharged,
    content = rank - (1 << 30),
    flags = (flags & ~$principal_flags::BIGINT) | principal_flags,
    principal_code = spells.principal_code,
    secondary = if(rank > 1, secondary | principal, secondary),
    ends_spell = is_last
FROM spells
WHERE stay_rows.position = spells.position AND spells.discharged IS NOT NULL;
