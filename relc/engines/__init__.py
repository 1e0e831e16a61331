"""Three independent ways to answer a query. They share the graph and `protocol`, and nothing else."""
