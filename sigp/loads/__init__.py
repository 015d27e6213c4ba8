"""The GP of the loads, and what sensors tell about them."""
