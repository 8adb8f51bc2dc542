SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.2}; Rectangle(2) = {1, 0, 0, 1, 0.2}; Coherence;
Physical Surface("near") = {1}; Physical Surface("far") = {2};
Physical Curve("piston") = Curve In BoundingBox{-0.1, -1, -1, 0.1, 1, 1};
Physical Curve("end", 9) = Curve In BoundingBox{1.9, -1, -1, 2.1, 1, 1};
