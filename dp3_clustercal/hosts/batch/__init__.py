"""Many subbands on a Dask cluster. docs/batch.md describes the work and its files."""
