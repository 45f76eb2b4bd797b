"""An unknown number of still sources, and the nodes' offsets, from bearings that do not say which source they are of.

A `batch` holds the bearings and a `scene` the answer. `model` fits the one to the other, by way of `views`, which
reduces the bearings to a few rows. `search` adds the sources of `proposals`, removes others and tries other
`pairings`, and `doubts` looks for other answers that fit as well.
"""
