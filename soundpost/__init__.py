"""Soundpost: locate and track sounds with a network of microphones."""
