"""One pandapower net in AC: its limits, controls and outages, its equations, and pandapower's verdict on it."""
