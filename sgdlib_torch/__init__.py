"""Stochastic solvers for regularized finite sums, as PyTorch optimizers."""
