"""Measured rigs: their columns and targets, and how a model of one is fitted and scored."""
