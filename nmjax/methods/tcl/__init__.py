"""The time-convolutionless equations of order four and higher."""
