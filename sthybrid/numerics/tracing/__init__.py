"""Users' functions as lists of equations (jaxprs), and what can be read from those."""
