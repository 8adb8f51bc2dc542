// A room of 4 by 4 by 2.5 metres. Its square plan makes many modes double.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 4, 4, 2.5};

Physical Volume("air") = {1};
Physical Surface("ceiling") = {6};
MeshSize{ PointsOf{ Volume{1}; } } = 1.2;
