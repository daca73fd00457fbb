"""The engine, which runs every replication. Nothing here is public."""
