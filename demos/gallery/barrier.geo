// The air over the ground, with 3 m for the PML on three sides.
SetFactory("OpenCASCADE");
Rectangle(1) = {-11, 0, 0, 36, 10};
Point(11) = {0, 0, 0};
Point(12) = {0, 3, 0};
Line(11) = {11, 12};
BooleanFragments{ Surface{1}; Delete; }{ Curve{11}; Delete; }

Physical Surface("air") = Surface{:};
Physical Curve("barrier") = {11};
