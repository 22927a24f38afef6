"""Building, evaluating and inspecting CasADi expressions."""
