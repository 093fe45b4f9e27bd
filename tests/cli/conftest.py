import os

os.environ["JAXQ_CACHE_DIR"] = ""  # the user's own cache is not ours to fill
