"""Many small problems on one pattern, each answered in a few microseconds or left to the planner.

`batch.py` describes them. `series.py` is for short exponentials, `uniformization.py` for each entry's own accuracy, and
`spectral.py` for any f of small Hermitian matrices.
"""
