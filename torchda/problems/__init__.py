"""Costs, their linearizations, and the structure of their normal equations."""
