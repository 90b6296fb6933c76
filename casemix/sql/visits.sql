-- Claim lines to visits. A visit is one patient, provider and day, however many lines bill it.
-- Reads claim_lines, which holds text as it was read, and a look-up from each such text to its meaning.
-- Lines that do not qualify are kept as one row for each reason, so that every line is counted.

CREATE OR REPLACE TEMP TABLE visits AS
WITH judged AS (
    SELECT
        position,
        provider,
        day,
        cost,
        CASE
            WHEN position IS NULL THEN 1  -- not a patient of the study
            WHEN provider IS NULL OR day IS NULL THEN 2
            WHEN day - index_day NOT BETWEEN $first_day AND $last_day THEN 3
            ELSE 0
        END AS fault
    FROM claim_lines
    LEFT JOIN patient_of USING (patient_text)
    LEFT JOIN provider_of USING (provider_text)
    LEFT JOIN day_of USING (day_text)
)

SELECT
    fault,
    if(fault = 0, position, NULL) AS position,
    if(fault = 0, provider, NULL) AS provider,
    if(fault = 0, day, NULL) AS day,
    count(*) AS lines,
    count(cost) AS costed,
    -- Summed exactly, so that equal costs tie whatever the order of the lines.
    coalesce(sum(cost), 0)::DECIMAL(18, 4) AS cost
FROM judged
GROUP BY 1, 2, 3, 4;
