import os

os.environ["HF_HUB_OFFLINE"] = "1"  # a test that names a core never reaches the hub
