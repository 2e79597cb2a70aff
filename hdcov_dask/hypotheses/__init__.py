"""The public tests, one file each: check the arguments, and state the job."""
