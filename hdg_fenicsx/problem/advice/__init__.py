"""Warnings of a problem that can be solved, but may not be the one meant. Start at `review`."""
