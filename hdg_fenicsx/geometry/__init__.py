"""Reference cells, quadrature points and maps, on plain arrays."""
