"""Giving must-link blocks to clusters so that no cannot-link edge joins two blocks of one cluster.

Throughout, ``scores`` is (B, K): the log score of each block in each cluster, with -inf where it cannot go.
An assignment is admissible if it keeps to every edge, and its score is the product of its blocks' scores.
"""
