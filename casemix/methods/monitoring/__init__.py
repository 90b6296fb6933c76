"""How patients and results change over time."""
