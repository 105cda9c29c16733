"""Numerical tools that know nothing of trains: factorisations, scaling, threads and Dask."""
