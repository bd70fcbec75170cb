"""`dist-medoid doctor`: checking the library, and the devices, where they are going to run."""
