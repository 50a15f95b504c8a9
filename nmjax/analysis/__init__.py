"""Measures of states, rates, and models with exact solutions."""
