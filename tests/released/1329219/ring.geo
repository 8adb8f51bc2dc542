SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.4}; Circle(2) = {0, 0, 0, 1.5};
Curve Loop(1) = {1}; Curve Loop(2) = {2}; Plane Surface(1) = {2, 1};
Physical Surface("air") = {1}; Physical Curve("cylinder") = {1}; Physical Curve("outer") = {2};
Mesh.MeshSizeMax = 0.12; Mesh.ElementOrder = 3;
