"""The best linear model of a log, with its order, its delays and its hold."""
