# How the folder `sweep` and the files `counting.*` were made. They stand for users' files, so do not run it again.
ro-jax sweep run phase_covariant --over kappa=0.5,1 --times 0,1 --ntraj 1024 --checkpoint -o sweep
ro-jax run driven_decay --phi counting --times 0,1,2 --ntraj 1024 --checkpoint counting.ckpt -o counting.npz
