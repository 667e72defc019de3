"""The language's data: dialects, loading, quotas, results, and the state of one run. It runs nothing.

Users' pickles name these modules, so none of them can move.
"""
