"""The perfectly matched layer (PML), which absorbs outgoing waves at the edge of the mesh.

In the layer the mesh's nodes are shifted into the complex plane. With d the distance of a node from
a convex set, and n the gradient of d, it goes from x to x + s(d) n. The shift s has a negative
imaginary part, so an outgoing wave exp(-ikx) decays. The shifted cells still fit together, so the
layer reflects nothing but discretisation error, on any mesh and around any convex shape.

    shapes.py         What the user states: a ball, a box, a region or a boundary.
    distances.py      The distance d and the direction n for each of these.
    entrance.py       The surface where a conformal layer starts.
    growing.py        New cells for the layer, if the user's mesh has none.
    flattening.py     Flat facets in place of curved ones, where the shape does not matter.
    profile.py        The function s, fitted to the wave number and the cells.
    radial_model.py   How much the cells will reflect.
    layer.py          The shifted nodes. `Layer` is what the rest of the package sees.
"""
