"""Running a model over time."""
