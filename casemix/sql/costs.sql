-- Each anchor's cost from $first_day to $last_day. Reads anchors (position, patient, day) and billed_lines.
-- Every line counts, since a claim may bill the same thing twice. A reversal and a new bill are often dated
-- when they were processed, so all lines of a claim that has a reversal count on the claim's first day.

WITH reversed AS (
    SELECT patient, claim, min(day) AS first_day
    FROM billed_lines
    WHERE claim IN (SELECT claim FROM billed_lines WHERE amount < 0)
    GROUP BY patient, claim
),

dated AS (
    SELECT patient, coalesce(first_day, day) AS day, amount
    FROM billed_lines LEFT JOIN reversed USING (patient, claim)
)

SELECT
    position,
    coalesce(sum(amount), 0)::DOUBLE AS cost,
    count(*) - count(amount) AS unpriced,
    count(*) FILTER (amount < 0) AS reversals
FROM anchors JOIN dated USING (patient)
WHERE dated.day - anchors.day BETWEEN $first_day AND $last_day
GROUP BY position;
