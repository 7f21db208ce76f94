"""Experiment design: the commands that would teach the most about a rig."""

from torchph.design.experiment import next_experiment

__all__ = ["next_experiment"]
