"""The machine: its devices, precision and memory, and how programs are compiled and cached."""
