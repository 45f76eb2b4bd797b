"""What nodes and the base station share: the site file, records, the wire format, geometry and acoustics."""
