// x is the range and y the height. The last 100 m of the range and of the seabed are for the PML.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -100, 0, 3100, 100};
Rectangle(2) = {0, -250, 0, 3100, 150};
Coherence;

Physical Surface("water") = {1};
Physical Surface("seabed") = {2};
Physical Curve("surface") = Curve In BoundingBox{-1, -1, -1, 3101, 1, 1};
