"""What every model is built from: its class, its parameters and species, its step, and how a user's file is loaded."""
