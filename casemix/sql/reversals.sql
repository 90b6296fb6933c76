-- The rows of stay_rows that cancel out: each reversal with a payment of the same amount, and every row of a
-- claim that comes to nothing. A claim is known by its id with $by_id, and otherwise by its provider and dates.

WITH billed AS (
    SELECT
        position, patient, cost, content,
        if($by_id, [claim], [provider, admitted, discharged]) AS bill
    FROM stay_rows
    WHERE fault = 0 AND (claim IS NOT NULL OR NOT $by_id)
        AND patient IN (SELECT patient FROM stay_rows WHERE cost < 0)
)

SELECT position
FROM billed
WINDOW whole AS (PARTITION BY patient, bill), alike AS (PARTITION BY patient, bill, abs(cost))
QUALIFY (min(cost) OVER whole < 0 AND sum(cost) OVER whole = 0)
    OR row_number() OVER (PARTITION BY patient, bill, cost ORDER BY position)
        <= least(count(*) FILTER (cost < 0) OVER alike, count(*) FILTER (cost > 0) OVER alike)
