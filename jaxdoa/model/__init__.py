"""The signal model: array, kernel, simulation, bounds and result types. Private."""
