// Half a section through a tube of 29 mm, with a sample at its lower end. y is the axis.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.05, 0, 0.0145, 0.05};
Rectangle(2) = {0, 0, 0, 0.0145, 0.2};
Coherence;

Physical Surface("sample") = {1};
Physical Surface("air") = {2};
Physical Curve("source") = Curve In BoundingBox{-1, 0.199, -1, 1, 0.201, 1};
