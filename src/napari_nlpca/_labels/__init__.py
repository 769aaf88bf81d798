"""Cluster labels: the codebook, the tree of merges and the table of features."""
