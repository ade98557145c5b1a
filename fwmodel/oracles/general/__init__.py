"""Any polyhedron or cone, with a library's oracle."""
