"""Mesh the fluid around a body, given only the body's shape.

shape.py          What every kind of body offers: its faces, its solids and a surface mesh.
"""
