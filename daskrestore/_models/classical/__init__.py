"""A loss, any penalty and a solver, as the user names them: the methods of the papers."""
