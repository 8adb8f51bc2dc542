"""A reader for each mesh format. Each returns a `RawMesh`, and does its work in a child process.

A reader's docstring lists what it reads, skips and refuses. Its parts have its name as a prefix,
as `abaqus_cards.py` has for `abaqus.py`.

    Read by gmsh     geo_script.py, cad.py and msh_and_med.py. They share the `gmsh_` modules, and
                     `faceting_error.py`, which measures how well a mesh fits its geometry.
    Solver decks     abaqus.py, nastran.py and unv.py. The last two share `labels.py`.
    Arrays           vtk_legacy.py, vtk_xml.py, xdmf.py and medit.py, which share
                     `array_parsing.py`. `join_pieces.py` joins a mesh that is stored in parts.
    Netgen           netgen.py.
    Surfaces         stl.py, ply.py, obj.py and off.py, which share `polygons.py`. They use only
                     NumPy, and so need no child process.
"""
