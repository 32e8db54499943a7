"""Jobs on Dask workers, which query the classifiers themselves and share one process's cache.

The coordinator and the workers talk through queues on the scheduler, so the coordinator listens on no port.
"""
