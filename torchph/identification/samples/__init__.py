"""Fitting samples of dx/dt."""
