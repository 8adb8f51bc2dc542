"""The direct solver: patches on each rank, then MUMPS. Start at `factorisation`."""
