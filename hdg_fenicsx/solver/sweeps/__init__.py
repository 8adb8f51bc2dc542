"""Many frequencies: solved in turn or filled in between, and resumed after an interruption."""
