// Half a section through a pipe of radius 25 mm, with a chamber of radius 100 mm. y is the axis.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.05, 0, 0.025, 0.3};
Rectangle(2) = {0, 0, 0, 0.1, 0.2};
BooleanUnion(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

Physical Surface("air") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-1, -0.051, -1, 1, -0.049, 1};
Physical Curve("outlet") = Curve In BoundingBox{-1, 0.249, -1, 1, 0.251, 1};
