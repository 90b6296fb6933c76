-- The provider that each rule gives each patient, and the evidence under the chosen $rule.
-- Reads visits. Providers are numbered in the order of their ids as text.

WITH seen AS MATERIALIZED (
    SELECT
        position,
        provider,
        count(*)::INTEGER AS visits,
        min(day) AS first_visit,
        max(day) AS last_visit,
        sum(cost)::DECIMAL(18, 4) AS cost,
        -- Breaks ties: the most recent visit, then the lowest id.
        max(day)::BIGINT * 2147483648 - provider AS precedence
    FROM visits
    WHERE fault = 0
    GROUP BY position, provider
),

best AS (
    SELECT
        position,
        count(*) AS providers_seen,
        sum(visits)::INTEGER AS all_visits,
        max(visits) AS most_visits,
        min(first_visit) AS earliest,
        max(last_visit) AS latest,
        max(cost) AS highest
    FROM seen
    GROUP BY position
),

contest AS MATERIALIZED (
    SELECT
        *,
        visits = most_visits AS plurality,
        2 * visits > all_visits AS majority,
        first_visit = earliest AS came_first,
        last_visit = latest AS most_recent,
        cost = highest AS highest_cost,
        CASE $rule
            WHEN 'plurality' THEN plurality
            WHEN 'majority' THEN majority
            WHEN 'first_visit' THEN came_first
            WHEN 'most_recent' THEN most_recent
            WHEN 'highest_cost' THEN highest_cost
        END AS leads
    FROM seen JOIN best USING (position)
),

winners AS (
    SELECT
        position,
        arg_max(provider, precedence) FILTER (plurality) AS by_plurality,
        arg_max(provider, precedence) FILTER (majority) AS by_majority,
        arg_max(provider, precedence) FILTER (came_first) AS by_first_visit,
        arg_max(provider, precedence) FILTER (most_recent) AS by_most_recent,
        arg_max(provider, precedence) FILTER (highest_cost) AS by_highest_cost,
        arg_max(provider, precedence) FILTER (leads) AS provider,
        count(*) FILTER (leads) AS leaders,
        -- Differs from the winner if another leader was last seen on the same day.
        arg_max(provider, precedence + 2 * provider) FILTER (leads) AS highest_id
    FROM contest
    GROUP BY position
)

SELECT
    winners.* EXCLUDE (leaders, highest_id),
    visits,
    all_visits,
    visits / all_visits AS share,
    providers_seen,
    first_visit,
    last_visit,
    cost::DOUBLE AS cost,
    CASE
        WHEN leaders = 1 THEN $rule
        WHEN highest_id = provider THEN 'tie: most recent visit'
        ELSE 'tie: lowest provider id'
    END AS decided_by
FROM winners LEFT JOIN contest USING (position, provider);
