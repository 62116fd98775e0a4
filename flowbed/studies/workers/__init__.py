"""Where a sweep's cells run: in processes forked here, or on a Dask cluster."""
