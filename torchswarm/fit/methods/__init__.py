"""The ways to fit, each a LightningModule in a file of its own, and the trainer and dashboard that they share."""
