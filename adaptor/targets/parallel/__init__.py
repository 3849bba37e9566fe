"""Trials side by side, in worker processes on this machine or on a Dask cluster.

    Bench -> a pool (here, or through Dask) -> Crew -> guardian -> worker -> the Work

A worker process imports `job`, `guardian`, `serving` and what its work needs, so those stay light.
"""
