"""A fit for every site, in one object."""
