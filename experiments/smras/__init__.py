"""Hu, Fu and Marcus (2008): `python -m experiments.smras`."""
