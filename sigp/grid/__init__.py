"""The feeder, its conditions and its AC power flow."""
