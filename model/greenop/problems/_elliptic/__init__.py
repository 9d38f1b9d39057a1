"""The elliptic family: finite volumes as a graph of conductances, and its proved answers."""
