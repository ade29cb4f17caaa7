"""How near a model, a run or another recording is to a recording. docs/reference/comparing.md gives the method."""
