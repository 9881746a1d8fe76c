"""Write a graph's nodes as kernel code, across members or along the state."""
