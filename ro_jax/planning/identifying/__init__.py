"""Takes the identity of a problem. Files hold it, so a change to what is computed here needs a new format version."""
