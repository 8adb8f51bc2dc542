// Half a ring around the sphere. y is the axis, and all its walls are unnamed, and so hard.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.17};
Disk(2) = {0, 0, 0, 0.1};
Rectangle(3) = {-1, -1, 0, 1, 2};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2, 3}; Delete; }
