"""The outer loop that all minimizing solvers share.

``iteration`` is the algorithm. It uses ``acceptance`` to judge a trial step, ``correction`` to
improve one, ``kinks`` to end a descent that no step helps, and ``active_set`` to track the batch.
``compiled`` and ``replay`` only make it faster.
"""
