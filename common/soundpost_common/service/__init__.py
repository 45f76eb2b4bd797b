"""What a node and the base station both need to run as services: process, sockets, keys, files and metrics."""
