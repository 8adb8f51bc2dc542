// A room of 5 by 4 by 2.8 metres with a cupboard in one corner.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 5, 4, 2.8};
Box(2) = {3.8, 3.4, 0, 1.2, 0.6, 2};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 0.001;
Physical Volume("air") = {3};
Physical Surface("floor") = Surface In BoundingBox{-e, -e, -e, 5 + e, 4 + e, e};
Physical Surface("ceiling") = Surface In BoundingBox{-e, -e, 2.8 - e, 5 + e, 4 + e, 2.8 + e};

Mesh.MeshSizeMax = 0.9;
MeshSize{ PointsOf{ Volume{3}; } } = 0.9;
