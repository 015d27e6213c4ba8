"""Designing curves: descent on the import through the flow under curves, at a risk of breaking a limit."""
