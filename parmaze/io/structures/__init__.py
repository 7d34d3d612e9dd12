"""Structure files, with one reader a format. A reader raises ValueError with what is wrong."""
