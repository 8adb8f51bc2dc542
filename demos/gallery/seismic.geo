// 2.5 km by 1 km below y = 0, with 300 m for the PML all round.
SetFactory("OpenCASCADE");
Rectangle(1) = {-300, -1300, 0, 3100, 1600};
