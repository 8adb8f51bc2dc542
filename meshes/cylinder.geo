// A cylinder of radius 0.4 in open space. The ring from radius 1 to 1.5 is for the PML.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.4};
Circle(2) = {0, 0, 0, 1.0};
Circle(3) = {0, 0, 0, 1.5};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Curve Loop(3) = {3};
Plane Surface(1) = {2, 1};
Plane Surface(2) = {3, 2};

Physical Surface("air") = {1};
Physical Surface("layer") = {2};
Physical Curve("cylinder") = {1};
Physical Curve("outer") = {3};

Mesh.MeshSizeMax = 0.05;
Mesh.ElementOrder = 3;
