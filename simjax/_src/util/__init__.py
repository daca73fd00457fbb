"""Argument checks, keys, and what simjax knows of JAX's internals."""
