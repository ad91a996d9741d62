"""The steps that train models."""
