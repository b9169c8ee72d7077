"""Periodic states, their Floquet multipliers, and branches of them."""
