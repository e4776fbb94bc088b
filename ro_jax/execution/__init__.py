"""All that differs between a CPU, an accelerator and a run that is differentiated: loops, branches and sizes."""
