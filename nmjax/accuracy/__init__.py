"""How good a result is: the fits for a job, the search for a tolerance, and doubts."""
