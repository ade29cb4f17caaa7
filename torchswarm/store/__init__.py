"""Our own folders of results: who may write to one, how files are replaced safely, and the formats' versions."""
