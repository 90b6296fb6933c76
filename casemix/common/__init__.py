"""What every layer shares: errors, the base of all settings, conditions on columns, and progress."""
