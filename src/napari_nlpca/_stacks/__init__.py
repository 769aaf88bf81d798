"""The driver: settings, axes, tiles, limits, dask and the record. It does no image processing."""
