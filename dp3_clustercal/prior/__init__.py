"""A Gaussian prior on the gains, learnt from the data. docs/prior.md explains the model."""
