"""The finish on the exact model, in five steps: split, fit, score, moves and report. Private."""
