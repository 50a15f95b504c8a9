"""The fits that a solver makes by itself, which are as good as one job needs."""
