"""An unknown number of still sources, and the nodes' offsets, from bearings that do not say which source they are of.

`scene` holds the model, `views` reduces the bearings to a few rows and fits them, `search` adds and removes
sources, and `doubts` looks for other places that fit as well.
"""
