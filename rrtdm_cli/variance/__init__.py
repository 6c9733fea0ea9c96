"""Covariance functions, REML and Gibbs sampling."""
