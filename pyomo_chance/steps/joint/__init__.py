"""Normal rows that hold together: a safe point, steps on the exact probability, and a bound."""
