"""Ensemble filters and smoothers: ``methods`` for the sequential ones, and ``lm`` for LM-EnKS.

Tensors lead with two axes: the problems of the batch, here called realizations, and the N members
of each one's ensemble. A state is augmented: its ``n`` variables are followed by the estimated
parameters, ``m`` numbers in all.
"""
