"""From a file, a script or a CAD model to checked arrays with groups.

The readers in `formats` run in a child process, which must load neither MPI nor DOLFINx.
"""
