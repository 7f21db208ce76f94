"""Scores and figures of an identified model. The command line uses them; nothing here is public."""
