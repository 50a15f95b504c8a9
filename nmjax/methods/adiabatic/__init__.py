"""The Markov equations under a slow drive, in the eigenbasis of each instant."""
