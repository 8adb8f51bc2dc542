"""The process around a solve: the installed stack, MPI, compilation, timing and memory.

Every subpackage that needs DOLFINx imports this one first, so that MPI is loaded before it and a
wrong installation is reported in one place.
"""

from hdg_fenicsx.runtime.installation import load_stack

load_stack()
