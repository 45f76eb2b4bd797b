"""The papers' studies, and others against ground truth."""
