// A focused ultrasound bowl at the end of a water tank, with a layer of fat in its beam. In mm.
// The bowl's centre of curvature, which is its geometric focus, is at the origin.
SetFactory("OpenCASCADE");
curvature = 30;
aperture = 15;  // the bowl's radius
rim = -Sqrt(curvature^2 - aperture^2);

Cylinder(1) = {rim, 0, 0, 15 - rim, 0, 0, aperture + 1.5};
Sphere(2) = {0, 0, 0, curvature, Asin(-rim / curvature), Pi / 2};
Rotate {{0, 1, 0}, {0, 0, 0}, -Pi / 2} { Volume{2}; }
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
Cylinder(4) = {-19, 0, 0, 8, 0, 0, aperture + 1.5};
BooleanFragments{ Volume{3}; Delete; }{ Volume{4}; Delete; }

fat() = Volume In BoundingBox{-19.1, -99, -99, -10.9, 99, 99};
water() = Volume{:};
water() -= fat();
Physical Volume("fat") = {fat()};
Physical Volume("water") = {water()};

edge = aperture + 1.4;
Physical Surface("bowl") = Surface In BoundingBox{-99, -edge, -edge, rim + 0.1, edge, edge};
Physical Surface("baffle") = Surface In BoundingBox{rim - 0.1, -99, -99, rim + 0.1, 99, 99};

Mesh.MeshSizeMax = 4;
Mesh.ElementOrder = 2;
