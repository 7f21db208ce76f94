"""The library of candidate terms, and the model that a list of them makes."""
