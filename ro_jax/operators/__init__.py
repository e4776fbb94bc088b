"""Dense, sparse and composite operators behind one interface."""
