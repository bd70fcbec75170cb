"""Our own few lines around their models and trainers, where no flag shrinks their script."""
