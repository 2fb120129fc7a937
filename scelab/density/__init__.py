"""A density as its own problem, and the methods that bound its V_ee^SCE."""
