"""One solution interval, as plain arrays: predict, solve, subtract. No casacore and no DP3."""
