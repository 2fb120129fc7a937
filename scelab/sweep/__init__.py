"""Many runs from one config, on Dask."""
