"""The evidence for a list of terms, and the stepwise search for the best list."""
