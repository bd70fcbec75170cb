"""Reading the records that a job's processes keep, and judging the job from outside."""
