"""pandapower's tables in and out; nothing below this folder knows of them."""
