"""Network models of other tools. Each reader builds a `graph.Graph`, which becomes a feeder."""
