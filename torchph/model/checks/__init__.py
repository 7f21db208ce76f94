"""The checks that a model file must pass before anything is built from it.

A checksum shows only that a file is whole. Each class that a file can name has a rule here, which says where
it may stand, the shapes and ranges of its arguments, and the memory that its constructor takes.
"""

from torchph.model.checks.entry import InvalidModel
from torchph.model.checks.model import check_model, check_state

__all__ = ["InvalidModel", "check_model", "check_state"]
