from torchswarm.cli import main

main()
