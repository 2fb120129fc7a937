"""The paper's problems on a finite set of sites, and the methods that bound them."""
