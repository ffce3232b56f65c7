"""The ways to write a state down, one a file. Each picks the equations that move it."""
