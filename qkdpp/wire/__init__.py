"""Reports and decisions on the wire, and the client that a controller uses."""
