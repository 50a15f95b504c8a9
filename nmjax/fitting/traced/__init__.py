"""Fits that are made inside a JAX program, for an environment or a job that is traced."""
