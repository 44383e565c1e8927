"""How loops are compiled, and the vector arithmetic that the score sampler's loops use."""
