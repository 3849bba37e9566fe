"""Trials in parallel, in worker processes on this machine or on a Dask cluster.

    ParallelRunner -> WorkerPool (local, or Dask) -> ProcessPool -> supervisor -> worker -> Evaluator

A worker process imports `job`, `supervisor`, `worker` and its evaluator's module, so those must be quick to import.
"""
