"""From a problem to a solution: one solve, and what is made of many.

Importing the package alone does not load DOLFINx, so that `--help` can read `options` quickly.
"""
