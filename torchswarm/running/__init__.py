"""Runs that can be stopped and resumed: one into a folder, or many on this machine's cores or a Dask cluster."""
