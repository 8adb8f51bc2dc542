// A lens of radius 1 in a box. The outermost 0.2 on each side is for the PML.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1.5, -1.4, 0, 3.6, 2.8};
Disk(2) = {0, 0, 0, 1};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }

Physical Surface("lens") = {2};
Physical Surface("air") = {3};

Mesh.MeshSizeMax = 0.04;
Mesh.ElementOrder = 2;
