"""What a competent user gets without torchph: a linear model, or the true equations fitted to the log."""
