"""Claims files, as people save them."""
