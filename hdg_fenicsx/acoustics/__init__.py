"""Hertz and pascals: a problem in the terms of acoustics."""
