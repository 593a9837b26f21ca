"""The Beam graph, which `graph.py` lays out, and its DoFns. It may import `inputs` and below."""
