// A pipe of radius 25 mm, with a chamber of radius 100 mm.
SetFactory("OpenCASCADE");
Cylinder(1) = {-0.05, 0, 0, 0.3, 0, 0, 0.025};
Cylinder(2) = {0, 0, 0, 0.2, 0, 0, 0.1};
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

Physical Volume("air") = {3};
Physical Surface("inlet") = Surface In BoundingBox{-0.051, -1, -1, -0.049, 1, 1};
Physical Surface("outlet") = Surface In BoundingBox{0.249, -1, -1, 0.251, 1, 1};
