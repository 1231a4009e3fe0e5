"""Flows, the graph with its checks, and the model file."""
