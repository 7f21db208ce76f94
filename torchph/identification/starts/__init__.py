"""The models that a search starts from. Each file makes one kind, and `families` lists them."""
