"""The exact-model fit, and the decision how many sources there are. Private."""
