"""Fixed points of a map that is known only to a tolerance, such as a return map."""
