"""The adapters: where the gradients come from."""
