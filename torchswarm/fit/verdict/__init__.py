"""Whether a fitted model can be believed: its errors, one file for each test, and the likely causes of a failure."""
