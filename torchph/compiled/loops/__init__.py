"""All the code that Numba compiles. It imports nothing from outside this folder, which keys its cache."""
