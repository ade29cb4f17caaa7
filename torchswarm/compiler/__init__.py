"""A law becomes code: it is run once on values that write down what is done to them."""
