"""Mesh the fluid around a body, given only the body's shape.

shape.py          What every kind of body offers: its faces, its solids and a surface mesh.
cad_shape.py      A body from a CAD file or a gmsh script. One of facets is in `../surfaces`.
cad_facets.py     The mesh of its faces.
envelope.py       The convex surface at which the meshed fluid ends.
fill.py           Straight cells between the body and the envelope.
curving.py        The nodes that make those cells follow the body.
fluid_mesh.py     All the steps in order. Start here.
"""
