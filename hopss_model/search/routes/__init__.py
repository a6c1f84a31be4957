"""Which attempts are made on a model, and in what order. They propose, and conclude nothing."""
