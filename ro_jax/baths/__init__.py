"""Baths, and the Redfield and TCL2 equations that they give."""
