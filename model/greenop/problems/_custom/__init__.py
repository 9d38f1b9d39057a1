"""Equations that bring their own `System`, and are written on the public classes alone."""
