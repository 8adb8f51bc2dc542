"""A reader for each format. Each gives a `RawMesh`, and runs in a child process."""
