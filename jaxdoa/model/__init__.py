"""The problem, the result types, the method contract, simulation and bounds. Private."""
