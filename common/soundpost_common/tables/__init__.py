"""Tables that users bring: measurements, paths and nodes, as their spreadsheets saved them."""
