"""A flow diagram: from a model to a graph, from that to a layout, and from that to Matplotlib or TikZ."""
