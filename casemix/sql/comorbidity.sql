-- The conditions in each anchor's look-back window, as the bits of a number. An anchor with none has no row.
-- Reads anchors (position, patient, day) and diagnosed (patient, day, began, conditions, sure).
-- A stay that ends on the anchor's own day counts if it began earlier, as before a same-day return.
-- A diagnosis that is not sure counts only if its condition is recorded on two days $confirm or more apart.

WITH seen AS NOT MATERIALIZED (
    SELECT position, diagnosed.day, sure, conditions
    FROM anchors JOIN diagnosed USING (patient)
    WHERE anchors.day - diagnosed.day BETWEEN 0 AND $lookback AND began < anchors.day
),

confirmed AS (
    SELECT position, 1::BIGINT << condition AS conditions
    FROM seen, range(62) AS bits(condition)
    WHERE $confirm::INTEGER IS NOT NULL AND NOT sure AND (conditions >> condition) & 1 = 1
    GROUP BY position, condition
    HAVING max(day) - min(day) >= $confirm::INTEGER
)

SELECT position, bit_or(conditions) AS conditions
FROM (SELECT position, conditions FROM seen WHERE sure UNION ALL FROM confirmed)
GROUP BY position;
