"""Our diffrax solvers: each takes one step of an equation, and tells its error."""
