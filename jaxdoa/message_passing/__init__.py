"""Message passing: the lean form, the paper's form, and their drivers. Private."""
