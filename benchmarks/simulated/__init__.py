"""Simulated rigs, written from physics and independent of torchph. `rig(seed)` draws one."""

from benchmarks.simulated.generator import FAMILIES, WARMUP, Log, Rig, family_of, rig

__all__ = ["FAMILIES", "WARMUP", "Log", "Rig", "family_of", "rig"]
