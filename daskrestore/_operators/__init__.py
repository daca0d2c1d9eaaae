"""Linear operators: a halo, a tile kernel and its exact adjoint."""
