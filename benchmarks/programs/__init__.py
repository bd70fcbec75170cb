"""`dist-medoid run` on programs that we did not write."""
