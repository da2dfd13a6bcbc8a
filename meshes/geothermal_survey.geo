// A sedimentary basin over a basement that holds a granite pluton. Metres; z is up and the surface is z = 0.
SetFactory("OpenCASCADE");
DefineConstant[ size = 750 ];
width = 10e3; depth = 5e3; cover = 1500;

Box(1) = {0, 0, -cover, width, width, cover};
Box(2) = {0, 0, -depth, width, width, depth - cover};
Sphere(3) = {6200, 5600, -2600, 2200};
BooleanIntersection(4) = { Volume{3}; Delete; }{ Volume{2}; };
BooleanDifference(5) = { Volume{2}; Delete; }{ Volume{4}; };
BooleanFragments{ Volume{1, 4, 5}; Delete; }{}

Physical Volume("sediments") = {1};
Physical Volume("granite") = {4};
Physical Volume("basement") = {5};
Physical Surface("surface") = Surface In BoundingBox{-1, -1, -1, width + 1, width + 1, 1};
Physical Surface("base") = Surface In BoundingBox{-1, -1, -depth - 1, width + 1, width + 1, -depth + 1};

// Cells grow with depth, away from the data.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * (0.7 - z / %g)", size, depth);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
