"""Run each as a module, from the top of the repository. README.md lists them."""
