"""The weight solver, and the regression fits that several topics share."""
