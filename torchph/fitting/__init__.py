"""Fitting a given model to logs, by simulation or prediction error."""
