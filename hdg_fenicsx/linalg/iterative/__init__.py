"""The iterative solver, which passes data from cell to cell. Start at `iteration`."""
