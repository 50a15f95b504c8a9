"""The damped Jaynes-Cummings model, H = ω₀ σ₊σ₋ + σ₊ ⊗ B + σ₋ ⊗ B†, with the bath in its vacuum.

Its exact master equation is ρ̇ = −i (S/2) [σ₊σ₋, ρ] + γ (σ₋ρσ₊ − ½ {σ₊σ₋, ρ}) in the interaction
picture. The functions here give γ(t), S(t) and the state, exactly or at any order of the
time-convolutionless (TCL) expansion. `bath` holds C(t) = ⟨B(t) B†(0)⟩, such as the fit of an
environment at T = 0. Leading axes of its `c` and `nu` broadcast with the axes of `w0`, and the
times come last.
"""

from nmjax.analysis.jaynes_cummings import MAX_ORDER as MAX_ORDER
from nmjax.analysis.jaynes_cummings import amplitude, fourth_order_term, population, rate_and_shift

__all__ = ["amplitude", "fourth_order_term", "population", "rate_and_shift"]
