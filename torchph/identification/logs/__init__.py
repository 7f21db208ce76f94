"""Fitting logs: cleaning, linear and physical starts, multiple shooting and validation."""
