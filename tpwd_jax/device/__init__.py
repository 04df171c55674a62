"""All that knows about XLA: precision, compiling, size buckets, memory, linear algebra, sharding.

Importing the folder itself loads no JAX, so the readers and the command can ask it about memory.
"""
