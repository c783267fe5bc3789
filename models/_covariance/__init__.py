"""Covariance structures, each written once for all elliptical families, and their kernels."""
