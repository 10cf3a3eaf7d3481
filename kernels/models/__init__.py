"""The inner loops of one kind of model each."""
