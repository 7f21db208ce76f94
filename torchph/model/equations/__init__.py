"""Models from the user's own equations.

text --parsing--> trees --parts--> H, J, R, G, the source and the sensors, in torch or in symbols
"""
