"""Running one job at every point of a grid."""
