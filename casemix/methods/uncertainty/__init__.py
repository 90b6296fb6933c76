"""Standard errors, intervals and joint draws."""
