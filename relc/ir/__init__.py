"""The graph that every engine reads, and the lowering of a checked program to it."""
