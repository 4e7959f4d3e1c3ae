"""Runs the stages on the shards of a Dask frame. Only a Dask frame makes skfe import this folder, and Dask with it."""
