"""Bodies and rooms that are given as facets, as in an STL file. Start at `faceted_shape.py`.

    Reading     `read_surface.py` has `extract_facets.py` take the facets from a mesh, `repair.py`
                join them, `shells.py` find the solids, and `creases.py` the faces.
    Meshing     `true_surface.py` holds the shape to be met. `remesh.py` makes new triangles with
                `triangulation.py` and `collapses.py`, and `plane_curves.py` makes new segments.
                `curved_facets.py` then fits them to the shape.
    Filling     `fill.py` meshes the inside of a closed surface.

The search trees, winding numbers and exact intersection tests are libigl's.
"""
