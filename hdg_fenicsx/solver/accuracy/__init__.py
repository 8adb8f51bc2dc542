"""Choose a mesh and a degree for an accuracy, and confirm them with a second solve."""
