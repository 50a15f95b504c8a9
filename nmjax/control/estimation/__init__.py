"""Fitting a model to measured data by least squares, with covariances."""
