"""`identify`: the search for a model's states and terms."""

from torchph.identification.identify import identify

__all__ = ["identify"]
