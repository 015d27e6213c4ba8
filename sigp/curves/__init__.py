"""The power flow in which inverters follow their own curves, and its adjoint, written once for both physics."""
