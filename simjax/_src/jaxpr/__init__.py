"""All that simjax knows of JAX's internals, and the tools that read and rewrite its traces."""
