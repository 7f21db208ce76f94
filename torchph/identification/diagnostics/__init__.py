"""What a fit says of itself: its summary, its warnings and its uncertainty."""
