import os

# As in the command line; here the other cores are busy with other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
