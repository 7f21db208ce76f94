"""Features: how a kernel becomes a finite basis."""
