"""From a config and its recordings to a fit that is ready to run."""
