"""Finding the cells of a log or of samples that are not the signal, so that a fit can leave them out."""
