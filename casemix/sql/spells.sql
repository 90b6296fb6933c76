-- The provider that $rule would give each patient who died on a given day, as spells of days.
-- Reads visits. Days on which nobody has a majority belong to no spell.

WITH running AS (
    SELECT
        position,
        provider,
        day,
        CASE $rule
            WHEN 'first_visit' THEN 2097152 - min(day) OVER own
            WHEN 'most_recent' THEN 0
            WHEN 'highest_cost' THEN greatest(10000 * (sum(cost) OVER own), 0)::BIGINT
            ELSE count(*) OVER own
        END AS score
    FROM visits
    WHERE fault = 0
    WINDOW own AS (PARTITION BY position, provider ORDER BY day)
),

daily AS (
    SELECT
        position,
        day,
        count(*) AS visits,
        max(score) AS score,
        -- One number that sorts as attribution.sql does: by score, then the latest visit, then the lowest id.
        max((score::HUGEINT * 4194304 + day + 2097152) * 2147483648 + 2147483647 - provider) AS standing
    FROM running
    GROUP BY position, day
),

leaders AS (
    SELECT
        position,
        day,
        -- Refunds aside, no provider's standing ever falls, so the best so far is the best now.
        CASE WHEN $rule <> 'majority' OR 2 * max(score) OVER so_far > sum(visits) OVER so_far
            THEN (2147483647 - max(standing) OVER so_far % 2147483648)::INTEGER
            ELSE -1
        END AS provider
    FROM daily
    WINDOW so_far AS (PARTITION BY position ORDER BY day)
),

changes AS (
    SELECT position, day, provider
    FROM leaders
    QUALIFY provider IS DISTINCT FROM lag(provider) OVER (PARTITION BY position ORDER BY day)
),

spells AS (
    SELECT position, provider, day AS joined, lead(day) OVER (PARTITION BY position ORDER BY day) AS "left"
    FROM changes
),

first_visits AS (
    SELECT position, provider, min(day) AS seen FROM visits WHERE fault = 0 GROUP BY position, provider
)

SELECT position, provider, seen, joined, "left"
FROM spells JOIN first_visits USING (position, provider)
ORDER BY position, joined;
