"""The language's data: dialects, loading, quotas, results, and the state of one run. It runs nothing.

Users' pickles name many of these modules, which therefore cannot move. `tests/test_pickles.py` checks that.
"""
