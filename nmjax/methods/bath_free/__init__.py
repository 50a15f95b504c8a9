"""Models with no bath: the Lindblad and Schrödinger equations, on the operators' own structure."""
