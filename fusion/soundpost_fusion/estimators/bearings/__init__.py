"""Positions from bearings."""
