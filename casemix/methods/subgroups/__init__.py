"""Treatment effects in subgroups, with guaranteed balance (Li, Kuo and Li, 2023)."""
