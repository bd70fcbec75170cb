"""Launchers: torchrun on this machine, and SLURM through submitit."""
