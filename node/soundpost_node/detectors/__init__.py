"""Blocks of samples in, measurements out. Nothing here opens a socket, reads a clock or touches a file."""
