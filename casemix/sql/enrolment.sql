-- Each candidate's longest run of days without cover, within the days that must be covered.
-- Reads candidates (position, index_date, death_date) and spans (position, first_day, last_day).
-- A span with no end is still open. A candidate with no cover at all in those days has no row.

WITH required AS (
    SELECT
        position,
        index_date::DATE + $first_day::INTEGER AS opens,
        -- Nobody is enrolled after death, and to require it would keep only the survivors.
        least(index_date::DATE + $last_day::INTEGER, death_date::DATE) AS closes
    FROM candidates
),

covered AS (
    SELECT
        position,
        opens,
        closes,
        greatest(first_day::DATE, opens) AS starts,
        least(last_day::DATE, closes) AS ends
    FROM spans JOIN required USING (position)
    WHERE first_day IS NOT NULL AND starts <= ends
),

gaps AS (
    SELECT
        *,
        -- Spans may overlap or nest, so a gap runs from the latest end so far.
        starts - coalesce(max(ends) OVER earlier + 1, opens) AS gap
    FROM covered
    WINDOW earlier AS (
        PARTITION BY position ORDER BY starts, ends ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
)

SELECT position, greatest(max(gap), min(closes - ends)) AS longest_gap
FROM gaps
GROUP BY position

UNION ALL

-- Died before any day had to be covered.
SELECT position, 0 FROM required WHERE closes < opens;
