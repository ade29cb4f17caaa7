"""`python -m torchswarm` is the command `torchswarm`."""

from torchswarm.cli import main

main()
